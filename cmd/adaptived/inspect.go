package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/adaptived/adaptived/internal/inspection"
)

func inspectCommand() *cobra.Command {
	var query struct {
		Policy  string `json:"policy"`
		Key     string `json:"key"`
		Keyless bool   `json:"keyless"`
		Method  string `json:"method,omitempty"`
		Path    string `json:"path,omitempty"`
	}
	cmd := &cobra.Command{
		Use:   "inspect POLICY KEY [METHOD PATH]",
		Short: "Show why a key is allowed or refused, and charge nothing",
		Long: `Asks a running daemon which policy applies to a key and why, and for each
limit's balance, debt, lockout and reset time. It takes the daemon's address and
admin token from the config and the environment. A KEY of - is read from standard input.
With a METHOD and a PATH, it also shows the route rules that match the request.`,
		Args: cobra.RangeArgs(2, 4),
		RunE: func(cmd *cobra.Command, args []string) error {
			query.Policy, query.Key = args[0], args[1]
			switch len(args) {
			case 3:
				return errors.New("give both a method and a path, as in: inspect default alice POST /login")
			case 4:
				query.Method, query.Path = args[2], args[3]
			}
			if query.Key == "-" {
				key, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), maxAnswer))
				query.Key = strings.TrimRight(string(key), "\r\n")
				if err != nil {
					return err
				}
			}
			d, err := findDaemon(cmd)
			if err != nil {
				return err
			}
			body, _ := json.Marshal(query)
			answer, err := d.call(cmd.Context(), http.MethodPost, "/admin/inspect", bytes.NewReader(body))
			if err != nil {
				return err
			}
			var report inspection.Report
			if json.Unmarshal(answer, &report) != nil || report.Policy == "" {
				return fmt.Errorf("the answer from %s is not from an adaptived daemon", d.url)
			}
			return report.Print(cmd.OutOrStdout(), time.Now())
		},
	}
	cmd.Flags().BoolVar(&query.Keyless, "keyless", false, "KEY is the address of a client that calls /auth without a key")
	addURLFlag(cmd)
	return cmd
}
