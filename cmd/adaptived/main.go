// Command adaptived is an adaptive, load-aware rate limiter.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// The Makefile sets these.
var version, commit = "dev", ""

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := rootCommand().ExecuteContext(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "adaptived",
		Short: "An adaptive, load-aware rate limiter",
		Long: `adaptived answers POST /check, and moves its limits so that the service
behind them stays busy and fast. Without a command, it runs the daemon.

Flags override the environment (ADAPTIVED_CONFIG, ADAPTIVED_LISTEN,
ADAPTIVED_REDIS_URL, ADAPTIVED_API_TOKEN, ADAPTIVED_ADMIN_TOKEN), which overrides the file.
With _FILE added, each of the last three names a file that holds the value.`,
		Version:           versionText(),
		RunE:              serve,
		SilenceUsage:      true,
		SilenceErrors:     true,
		CompletionOptions: cobra.CompletionOptions{HiddenDefaultCmd: true},
	}
	root.PersistentFlags().StringP("config", "c", "", "config file (default ./config.toml, else built-in defaults)")
	root.Flags().String("listen", "", "address to serve on, such as 127.0.0.1:8080")
	root.Flags().String("redis", "", `Redis URL, such as redis://127.0.0.1:6379/0; "" keeps everything in memory`)
	root.AddCommand(validateCommand(), healthCommand(), inspectCommand(), simulateCommand(), chaosCommand(), &cobra.Command{
		Use: "version", Short: "Print the version and commit", Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "adaptived", versionText()) },
	})
	return root
}

func versionText() string {
	revision := commit
	if info, ok := debug.ReadBuildInfo(); ok && revision == "" {
		for _, s := range info.Settings {
			if s.Key == "vcs.revision" {
				revision = s.Value
			}
		}
	}
	if revision == "" {
		revision = "unknown"
	}
	return fmt.Sprintf("%s (commit %.12s)", version, revision)
}
