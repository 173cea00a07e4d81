package envoy

import (
	"bytes"
	"testing"

	data "github.com/envoyproxy/go-control-plane/envoy/data/accesslog/v3"
	als "github.com/envoyproxy/go-control-plane/envoy/service/accesslog/v3"
	rls "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/adaptived/adaptived/internal/lab/testkit"
)

// inLatin1 encodes a message with the byte E9 for each ~, which Go's protobuf would refuse to do.
func inLatin1(tb testing.TB, m proto.Message) []byte {
	wire, err := proto.Marshal(m)
	testkit.OK(tb, err)
	return bytes.ReplaceAll(wire, []byte("~"), []byte{0xE9})
}

func decode(wire []byte, m proto.Message) error {
	return lenientCodec{encoding.GetCodecV2("proto")}.Unmarshal(mem.BufferSlice{mem.SliceBuffer(wire)}, m)
}

func TestBytesThatAreNotUTF8ArePercentEncoded(t *testing.T) {
	logs := func(text string) proto.Message {
		entries := []*data.HTTPAccessLogEntry{{Request: &data.HTTPRequestProperties{Path: text, RequestHeaders: map[string]string{"x": text}}}, {}}
		return &als.StreamAccessLogsMessage{LogEntries: &als.StreamAccessLogsMessage_HttpLogs{HttpLogs: &als.StreamAccessLogsMessage_HTTPAccessLogEntries{LogEntry: entries}}}
	}
	for sent, want := range map[proto.Message]proto.Message{
		request("shop user=caf~;x3 path=é\ufffd~~;+2"): request("shop user=caf%E9;x3 path=é\ufffd%E9%E9;+2"),
		logs("/caf~"): logs("/caf%E9"),
	} {
		wire, got := inLatin1(t, sent), want.ProtoReflect().New().Interface()
		testkit.OK(t, decode(wire, got))
		if !proto.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		testkit.Equal(t, "a message that is cut short is refused", decode(wire[:len(wire)-1], got) != nil, true)
	}
}

// A repair changes nothing in a message that needs none.
func FuzzRepair(f *testing.F) {
	f.Add(inLatin1(f, request("shop user=caf~;x3")))
	f.Add(inLatin1(f, request("shop user=a;+2 site=1;5/year")))
	f.Fuzz(func(t *testing.T, wire []byte) {
		var plain, repaired rls.RateLimitRequest
		err := proto.Unmarshal(escapeStrings(wire, plain.ProtoReflect().Descriptor(), maxDepth), &repaired)
		if proto.Unmarshal(wire, &plain) == nil && (err != nil || !proto.Equal(&plain, &repaired)) {
			t.Fatalf("%v became %v, %v", &plain, &repaired, err)
		}
	})
}
