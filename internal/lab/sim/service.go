package sim

import "math"

// A job is work for a server.
type job struct {
	work func() float64 // its seconds of work, asked as that begins
	done func()
}

// A server runs jobs on some workers. They wait in one first-in, first-out queue, or if it
// thrashes, all run at once and share the workers.
type server struct {
	*clock
	workers int
	thrash  float64

	waiting []job
	running events  // by the progress at which each ends
	done    float64 // the progress: work that a job running from the start would have had
	busy    float64 // worker-seconds so far
	at      float64
	resumes float64 // when a pause ends
	version int     // of the timer for the next end; older ones do nothing
}

// speed returns how fast each running job gets on.
func (s *server) speed() float64 {
	beyond := float64(len(s.running) - s.workers)
	if s.thrash == 0 || beyond <= 0 {
		return 1
	}
	return float64(s.workers) / float64(len(s.running)) / (1 + beyond/s.thrash)
}

// advance counts the work done up to now.
func (s *server) advance() {
	s.done += s.speed() * max(0, s.now-max(s.at, s.resumes))
	s.busy, s.at = s.busy+float64(min(len(s.running), s.workers))*(s.now-s.at), s.now
}

func (s *server) accept(j job) {
	s.waiting = append(s.waiting, j)
	if s.thrash > 0 || len(s.running) < s.workers {
		s.start()
	}
}

// start begins what there is room for, and sets the timer for the next end.
func (s *server) start() {
	s.advance()
	for len(s.waiting) > 0 && (s.thrash > 0 || len(s.running) < s.workers) {
		s.running.add(s.done+s.waiting[0].work(), s.waiting[0].done)
		s.waiting = s.waiting[1:]
	}
	s.version++
	if version := s.version; len(s.running) > 0 {
		s.after(max(0, s.resumes-s.now)+math.Max(0, s.running.next()-s.done)/s.speed(), func() {
			if version == s.version {
				s.advance()
				ended := s.running.take()
				s.start()
				ended.do()
			}
		})
	}
}

// pause makes the server stand still.
func (s *server) pause(seconds float64) {
	s.advance()
	s.resumes = s.now + seconds
	s.start()
}
