package testbed

import (
	"context"
	"fmt"
	"strings"
)

// A Cluster is Redis servers, of which the first three are masters with a third of the slots each.
type Cluster []*Redis

const masters, slotCount = 3, 16384

// StartCluster starts three masters, and the given number of replicas of the first. If lines is
// set, it returns extra config for each server. The node timeout is long, so a test must start any failover.
func StartCluster(ctx context.Context, replicas int, lines func() []string) (c Cluster, err error) {
	defer func() {
		if err != nil {
			c.Close()
		}
	}()
	buses := make([]int, masters+replicas)
	for i := range buses {
		buses[i] = FreePort(ctx)
		config := []string{"cluster-enabled yes", fmt.Sprint("cluster-port ", buses[i]), "cluster-node-timeout 60000", "cluster-require-full-coverage no"}
		if lines != nil {
			config = append(config, lines()...)
		}
		node, err := StartRedis(ctx, config...)
		if err != nil {
			return c, err
		}
		c = append(c, node)
	}
	if err := c.join(ctx, buses); err != nil {
		return c, err
	}
	for _, replica := range c[masters:] {
		if err := Until(ctx, func() bool { return replica.Client.ClusterReplicate(ctx, c[0].ID(ctx)).Err() == nil }); err != nil {
			return c, fmt.Errorf("a replica did not attach: %w", err)
		}
	}
	return c, nil
}

func (c Cluster) join(ctx context.Context, buses []int) error {
	for i, node := range c {
		pipe := node.Client.Pipeline()
		if i < masters {
			pipe.ClusterAddSlotsRange(ctx, i*slotCount/masters, (i+1)*slotCount/masters-1)
		}
		pipe.Do(ctx, "cluster", "set-config-epoch", i+1)
		for j, other := range c[:i] {
			pipe.Do(ctx, "cluster", "meet", "127.0.0.1", other.Port, buses[j])
		}
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
	}
	for _, node := range c {
		if err := Until(ctx, func() bool {
			info := node.Client.ClusterInfo(ctx).Val()
			return strings.Contains(info, "state:ok") && strings.Contains(info, fmt.Sprint("slots_ok:", slotCount)) && strings.Contains(info, fmt.Sprint("known_nodes:", len(c)))
		}); err != nil {
			return fmt.Errorf("the Cluster did not form: %w", err)
		}
	}
	return nil
}

// ID returns the server's name in its Cluster.
func (r *Redis) ID(ctx context.Context) string { return r.Client.ClusterMyID(ctx).Val() }

// Close ends the servers.
func (c Cluster) Close() {
	for _, node := range c {
		node.Close()
	}
}
