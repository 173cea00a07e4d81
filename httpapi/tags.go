package httpapi

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/adaptived/adaptived/controller"
	"github.com/adaptived/adaptived/sampler"
)

// This file reads the fields of a report that refer to tags: tags, in_flight and cancelled.

const (
	maxRoutesInFlight = 256
	maxCancelled      = 4096

	wantTag = `the tag of a check's answer, such as "9f3a12bc.4d21f0", or ""`
)

// parseTag reads "" as the zero tag.
func parseTag(text string) (controller.Tag, bool) {
	tag, ok := controller.ParseTag(text)
	return tag, ok || text == ""
}

func (o *object) tags(latencies int) (tags []controller.Tag) {
	if !o.has("tags") {
		return nil
	}
	var texts []string
	if json.Unmarshal(o.fields["tags"], &texts) != nil || len(texts) != latencies {
		o.invalid("tags", fmt.Sprintf(`a list of strings, as many as "latencies_ms" has (%d)`, latencies))
	}
	for i := 0; i < len(texts) && o.problem == nil; i++ {
		tag, ok := parseTag(texts[i])
		if !ok {
			o.fail("invalid_tags", "tags[%d] must be %s", i, wantTag)
		}
		tags = append(tags, tag)
	}
	return tags
}

func (o *object) inFlight() map[controller.RouteID]int {
	if !o.has("in_flight") {
		return nil
	}
	var raw map[string]json.RawMessage
	if json.Unmarshal(o.fields["in_flight"], &raw) != nil || len(raw) > maxRoutesInFlight {
		o.invalid("in_flight", fmt.Sprintf("an object of at most %d route ids, each with a count", maxRoutesInFlight))
		return nil
	}
	names := slices.Sorted(maps.Keys(raw))
	each, counts := parseObject(o.fields["in_flight"], "the object", names), map[controller.RouteID]int{}
	for _, name := range names {
		id, ok := controller.ParseRouteID(name)
		if !ok {
			each.fail("", `%.64q is not a route id, which is the part of a tag before its dot, such as "9f3a12bc"`, name)
		}
		counts[id] += int(each.whole(name, 0))
	}
	if p := each.problem; p != nil {
		o.fail("invalid_in_flight", "in_flight: %s", p.Message)
	}
	return counts
}

func (o *object) cancelled() (all []sampler.Unanswered) {
	var items []json.RawMessage
	if o.has("cancelled") && (json.Unmarshal(o.fields["cancelled"], &items) != nil || len(items) > maxCancelled) {
		o.invalid("cancelled", "a list of at most 4,096 objects")
	}
	const wantWait = "a number, not below 0"
	for i := 0; i < len(items) && o.problem == nil; i++ {
		item := parseObject(items[i], "a cancelled request", []string{"tag", "waited_ms"})
		tag, ok := parseTag(item.text("tag", ""))
		if !ok {
			item.invalid("tag", wantTag)
		}
		if ms := item.number("waited_ms", 0, math.MaxFloat64, wantWait); ms != nil {
			all = append(all, sampler.Unanswered{Waited: *ms / 1000, Tag: tag})
		} else {
			item.invalid("waited_ms", wantWait)
		}
		if p := item.problem; p != nil {
			o.fail("invalid_cancelled", "cancelled[%d]: %s", i, p.Message)
		}
	}
	return all
}
