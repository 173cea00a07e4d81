package client

import (
	"fmt"
	"sync/atomic"
	"time"
)

const retryRoutesAfter = time.Minute

// A compat gets along with older daemons, which refuse the fields about routes.
type compat struct {
	onOld   func(error)               // may be nil; told only the first time
	refused atomic.Pointer[time.Time] // when they last did
}

// call sends with those fields, unless they were refused lately. A refused call
// charges nothing, so it is safe to repeat without them.
func (c *compat) call(send func(withRoutes bool) error) error {
	if at := c.refused.Load(); at != nil && time.Since(*at) < retryRoutesAfter {
		return send(false)
	}
	err := send(true)
	if !refusedAs(err, "unknown_field") {
		return err
	}
	if c.refused.Swap(new(time.Now())) == nil && c.onOld != nil {
		c.onOld(fmt.Errorf("the daemon is too old to know routes, so limits apply without them: %w", err))
	}
	return send(false)
}

func refusedAs(err error, code string) bool {
	refused := refusal(err)
	return refused != nil && refused.Code == code
}
