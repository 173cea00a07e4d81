package controller

import (
	"testing"
	"time"

	"github.com/adaptived/adaptived/internal/law"
)

// In a crowd of new keys the line between light and heavy is 0, until two keys
// collide. If the crowd changed lanes then, it would find that lane's bucket full.
func TestACrowdGetsNoBurstWhenTheHeavyLineLeavesZero(t *testing.T) {
	var g Gate
	now, key := time.Unix(0, 0), uint64(0)
	offerFor := func(length time.Duration, heavyAbove float64) (admitted int) {
		g.set([law.Priorities]float64{1, 1, 1}, [law.Priorities]float64{heavyAbove, heavyAbove, heavyAbove}, law.Split(10, new(law.Flows)), true, now)
		for end := now.Add(length); now.Before(end); now = now.Add(10 * time.Millisecond) {
			key++
			if g.Admit(&Claim{Key: key<<32 | key, Cost: 1}, now) {
				admitted++
			}
		}
		return admitted
	}
	offerFor(5*time.Second, 0)
	if admitted := offerFor(time.Second, 0.001); admitted < 9 || admitted > 11 {
		t.Errorf("a budget of 10 a second admitted %d", admitted)
	}
}
