package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
)

const defaultPath = "config.toml"

// load reads the configuration. The source's path is "" if the built-in defaults are in use.
func load(cmd *cobra.Command) (*config.Config, engine.Source, error) {
	var src engine.Source
	var err error
	if src.Overrides, err = overrides(cmd); err != nil {
		return nil, src, err
	}
	if path := setting(cmd, "config", "ADAPTIVED_CONFIG"); path != nil {
		src.Path = *path
	} else if _, err := os.Lstat(defaultPath); err == nil {
		src.Path = defaultPath
	}
	if src.Path != "" {
		if src.Content, err = config.ReadFile(src.Path); err != nil {
			return nil, src, fmt.Errorf("cannot read the config: %w", config.Advise(err))
		}
	}
	cfg, err := config.Parse(src.Path, src.Content, src.Overrides)
	if err == nil && src.Path != "" && config.IsBlank(src.Content) {
		cfg.Warnings = append(cfg.Warnings, emptyWarning(src.Path, cfg))
	}
	return cfg, src, err
}

// emptyWarning returns the warning for an empty config file. Such a file is valid, and means the defaults.
func emptyWarning(path string, cfg *config.Config) string {
	warning := path + " is empty, as after a failed export, so only the built-in default policy applies"
	if cfg.Server.APIToken == "" {
		warning += ", and no token is needed"
	}
	return warning
}

func validateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "validate [FILE]",
		Short: "Say what a config file means, or list its errors",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if err := cmd.Flags().Set("config", args[0]); err != nil {
					return err
				}
			}
			for _, warning := range unknownVariables(os.Environ()) {
				fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", warning)
			}
			cfg, src, err := load(cmd)
			if err != nil {
				return err
			}
			for _, warning := range cfg.Warnings {
				fmt.Fprintln(cmd.ErrOrStderr(), "Warning:", warning)
			}
			verdict := "The config is valid."
			if src.Path == "" {
				verdict = "There is no " + defaultPath + " here, so the built-in defaults apply."
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%s\n\n%s", verdict, cfg.Summary())
			return nil
		},
	}
}
