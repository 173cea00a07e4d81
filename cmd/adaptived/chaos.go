package main

import (
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/lab/chaos"
)

func chaosCommand() *cobra.Command {
	var o chaos.Options
	cmd := &cobra.Command{
		Use:   "chaos",
		Short: "Try a config against Redis faults",
		Long: `Starts a throwaway redis-server and several daemons on loopback, and injects
faults under steady load. It uses the config's policies, Redis timeout and
fallback settings, and never its Redis, probes or ports. It exits with 1 if the
daemons break a promise.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			if o.Config, _, err = load(cmd); err != nil {
				return err
			}
			if o.Binary, err = os.Executable(); err != nil {
				return err
			}
			return chaos.Run(cmd.Context(), o, cmd.OutOrStdout())
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&o.Faults, "fault", nil, "any of "+strings.Join(chaos.Faults(), ", ")+" (default all)")
	f.IntVar(&o.Daemons, "daemons", 3, "how many daemons to start")
	f.DurationVar(&o.Outage, "outage", 2*time.Second, "how long each fault lasts (a stall's length follows the Redis timeout instead)")
	f.DurationVar(&o.Slack, "slack", 0, "extra time to allow every timed promise, beyond the machine's measured delay")
	return cmd
}
