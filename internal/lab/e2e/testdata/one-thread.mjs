// A service that does one thing at a time, 26 times a second, and has never heard of adaptived.
import { createServer } from 'node:http';

const workMs = 38;
const nobody = new Int32Array(new SharedArrayBuffer(4));

createServer((request, response) => {
  Atomics.wait(nobody, 0, 0, workMs); // blocks the event loop as computing would, and leaves the cores to the test
  response.end('ok');
}).listen(Number(process.argv[2]), '127.0.0.1', () => console.log('listening'));
