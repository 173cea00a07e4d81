package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/config"
	"github.com/adaptived/adaptived/internal/engine"
)

const defaultPath = "config.toml"

// load reads the configuration. The source has no path with the built-in defaults.
func load(cmd *cobra.Command) (*config.Config, engine.Source, error) {
	src := engine.Source{Overrides: config.Overrides{
		Listen:     setting(cmd, "listen", "ADAPTIVED_LISTEN"),
		RedisURL:   setting(cmd, "redis", "ADAPTIVED_REDIS_URL"),
		APIToken:   setting(cmd, "", "ADAPTIVED_API_TOKEN"),
		AdminToken: setting(cmd, "", "ADAPTIVED_ADMIN_TOKEN"),
	}}
	if path := setting(cmd, "config", "ADAPTIVED_CONFIG"); path != nil {
		src.Path = *path
	} else if _, err := os.Lstat(defaultPath); err == nil {
		src.Path = defaultPath
	}
	var err error
	if src.Path != "" {
		if src.Content, err = config.ReadFile(src.Path); err != nil {
			return nil, src, fmt.Errorf("cannot read the config: %w", err)
		}
	}
	cfg, err := config.Parse(src.Path, src.Content, src.Overrides)
	return cfg, src, err
}

// setting returns a flag if it was given, else a variable that is not empty.
func setting(cmd *cobra.Command, flag, variable string) *string {
	if f := cmd.Flags().Lookup(flag); f != nil && f.Changed {
		return new(f.Value.String())
	}
	if value := os.Getenv(variable); value != "" {
		return &value
	}
	return nil
}

func validateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "validate [FILE]",
		Short: "Say what a config file means, or list its faults",
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if err := cmd.Flags().Set("config", args[0]); err != nil {
					return err
				}
			}
			cfg, src, err := load(cmd)
			if err != nil {
				return err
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
