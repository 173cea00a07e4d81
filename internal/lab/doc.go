// Package lab holds the code that tests, measures and demonstrates the daemon. The daemon runs none
// of it to answer a check.
//
//   - sim and chaos are the simulate and chaos commands.
//   - bench and demo are the programs behind make bench and make demo.
//   - e2e tests the built binary, and the files that ship with it.
//   - apps are the applications that e2e and bench put behind each middleware.
//   - testbed starts real servers on loopback, and testkit ties them to a test.
//   - traffic is a real service, and the load on it.
package lab
