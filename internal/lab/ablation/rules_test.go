package main

import (
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestEveryRuleIsStillInTheLaw(t *testing.T) {
	for _, r := range rules {
		_, err := r.without("../../..")
		testkit.OK(t, err)
	}
}

func TestChangesNameWhatFellAndWhatRose(t *testing.T) {
	before := scores{"a": 1, "b": 0.9, "c": 0.5, "d": 0.7}
	testkit.Equal(t, "changes", changes(before, scores{"a": 0.99, "b": 0.4, "c": 0.6, "d": 0.6}), "b 0.90 to 0.40; d 0.70 to 0.60; c 0.50 to 0.60")
	testkit.Equal(t, "none", changes(before, before), "no score moves")
}
