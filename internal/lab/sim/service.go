package sim

import "math"

// A job is work for a server.
type job struct {
	work func() float64 // returns the seconds of work; called when the job starts
	done func()
}

// A server runs jobs on some workers. Jobs wait in one first-in, first-out queue. In a server that
// thrashes they all run at once instead, and share the workers.
type server struct {
	*clock
	workers int
	thrash  float64

	waiting []job
	running events  // ordered by the value of done at which each ends
	done    float64 // the seconds of work that a job would have received had it run from the start
	busy    float64 // worker-seconds so far
	at      float64
	resumes float64 // when a pause ends
	version int     // numbers the timers for the next job's end; only the latest acts
}

// speed returns the seconds of work that each running job gets in a second.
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

// start gives waiting jobs to free workers, and sets the timer for the next job's end.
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
