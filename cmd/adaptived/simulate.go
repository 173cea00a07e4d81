package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/lab/sim"
)

func simulateCommand() *cobra.Command {
	var (
		o    sim.Options
		plot string
	)
	cmd := &cobra.Command{
		Use:   "simulate",
		Short: "Try a config against overload, in virtual time",
		Long: `Runs a policy and its target against a modelled service. The scenarios include
long overloads, surges, and slowdowns that load does not cause. Nothing is
contacted: every signal comes from the model.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			cfg, _, err := load(cmd)
			if err != nil {
				return err
			}
			comparisons, err := sim.Compare(cmd.Context(), cfg, o, cmd.OutOrStdout())
			if err != nil || plot == "" {
				return err
			}
			if err := os.WriteFile(plot, sim.Plot(comparisons), 0o644); err != nil {
				return err
			}
			fmt.Fprintln(cmd.OutOrStdout(), "The plot is in", plot)
			return nil
		},
	}
	f := cmd.Flags()
	f.StringSliceVar(&o.Scenarios, "scenario", nil, "any of "+strings.Join(sim.Scenarios(), ", ")+" (default all)")
	f.StringVar(&o.Policy, "policy", "", "the policy that clients use (default the first policy with a target)")
	f.Float64Var(&o.Capacity, "capacity", 500, "requests a second that the service can finish")
	f.Float64Var(&o.Load, "load", 3, "offered load, in multiples of the capacity")
	f.DurationVar(&o.Latency, "latency", 0, "the latency of the idle service (default a tenth of the latency threshold, or 20ms)")
	f.Uint64Var(&o.Seed, "seed", 1, "the seed of the random arrivals")
	f.StringVar(&plot, "svg", "simulation.svg", `where to write the plot; "" for none`)
	return cmd
}
