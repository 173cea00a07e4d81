package controller

import (
	"testing"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

func TestTagsAsText(t *testing.T) {
	tag := Tag{0x9f3a12bc, [3]byte{0x4d, 0x21, 0xf0}}
	testkit.Equal(t, "written", string(tag.AppendTo(nil)), "9f3a12bc.4d21f0")
	testkit.Equal(t, "its route", tag.Route.String(), "9f3a12bc")
	read, ok := ParseTag("9f3a12bc.4d21f0")
	testkit.Equal(t, "read", ok && read == tag, true)
	for _, text := range []string{"", "9f3a12bc", "9f3a12bc-4d21f0", "9f3a12bx.4d21f0", "9f3a12bc.4d21fx", "9f3a12bc.4d21f000"} {
		read, ok := ParseTag(text)
		testkit.Equal(t, text+" is refused", !ok && read == Tag{}, true)
	}
}
