package accesslog

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/adaptived/adaptived/controller"
)

// A Ticket is what an allowed check gives a proxy to write in its log. Any part may be missing.
type Ticket struct {
	Target string // from TargetTicket
	Tag    controller.Tag
	Lease  string
}

// TargetTicket returns a target's part of a ticket, which is the same on every daemon with this token.
func TargetTicket(apiToken, target string) string {
	mac := hmac.New(sha256.New, []byte(apiToken))
	mac.Write([]byte("access log\x00" + target))
	return hex.EncodeToString(mac.Sum(nil)[:16])
}

// AppendTo appends the ticket as TARGET.TAG~LEASE.
func (t Ticket) AppendTo(b []byte) []byte {
	b = append(b, t.Target...)
	if t.Tag != (controller.Tag{}) {
		b = t.Tag.AppendTo(append(b, '.'))
	}
	if t.Lease != "" {
		b = append(append(b, '~'), t.Lease...)
	}
	return b
}

// ParseTicket reads what AppendTo wrote. A damaged tag stays in Target, which then names no target.
func ParseTicket(text string) (t Ticket) {
	t.Target, t.Lease, _ = strings.Cut(text, "~")
	target, rest, _ := strings.Cut(t.Target, ".")
	if tag, ok := controller.ParseTag(rest); ok {
		t.Target, t.Tag = target, tag
	}
	return t
}
