// For all of the repository's JavaScript. make lint runs it from the root.
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

export default defineConfig(
  { ignores: ['bin/', 'dist/'] },
  js.configs.recommended,
  { rules: { eqeqeq: ['error', 'smart'], 'prefer-const': 'error', 'no-var': 'error' } },
  { ignores: ['httpapi/page/'], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ['httpapi/page/*.js'], languageOptions: { sourceType: 'script', globals: globals.browser } },
  { files: ['client/node/**/*.js'], languageOptions: { sourceType: 'commonjs' } },
  { files: ['**/*.{ts,cts}'], extends: [typescript.configs.recommended] },
);
