package controller

// sightings counts how often each prefix of a path has been seen, in 32 KiB however many there are. Unlike
// a sketch it never overestimates, so no flood of random paths can make one of them seem to recur.
type sightings struct {
	slots [4096]struct {
		owner uint32
		count int32
	}
	seconds float64 // since the counts were halved
}

// add counts a prefix, and returns its count. A different prefix lowers the count of its slot's owner, and
// takes the slot once that count is 0.
func (s *sightings) add(prefix uint64) int {
	slot, owner := &s.slots[prefix%uint64(len(s.slots))], uint32(prefix>>32)
	if slot.owner != owner && slot.count > 0 {
		slot.count--
		return 0
	}
	slot.owner, slot.count = owner, min(slot.count+1, manySightings)
	return int(slot.count)
}

func (s *sightings) fade(dt float64) {
	if s.seconds += dt; s.seconds < tableMemory {
		return
	}
	for i := range s.slots {
		s.slots[i].count /= 2
	}
	s.seconds = 0
}
