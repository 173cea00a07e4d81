package envoy

import (
	"fmt"
	"unicode/utf8"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// A lenientCodec is the protobuf codec, but it also reads strings that are not UTF-8. Envoy
// copies a client's bytes into its messages, and lets the request through if the call fails.
type lenientCodec struct{ encoding.CodecV2 }

// Unmarshal repairs a message only after the ordinary codec has refused it, so valid messages cost
// nothing extra.
func (c lenientCodec) Unmarshal(data mem.BufferSlice, v any) error {
	err := c.CodecV2.Unmarshal(data, v)
	if m, ok := v.(proto.Message); ok && err != nil {
		return proto.Unmarshal(escapeStrings(data.Materialize(), m.ProtoReflect().Descriptor(), maxDepth), m)
	}
	return err
}

// maxDepth bounds the work of a repair, which copies a message once for each level.
const maxDepth = 32

// escapeStrings rewrites an encoded message so that its strings are UTF-8. It leaves any other
// error for the decoder to find.
func escapeStrings(wire []byte, message protoreflect.MessageDescriptor, depth int) (out []byte) {
	for len(wire) > 0 && depth > 0 {
		number, kind, size := protowire.ConsumeField(wire)
		if size < 0 {
			break
		}
		if field := message.Fields().ByNumber(number); field != nil && kind == protowire.BytesType {
			_, _, start := protowire.ConsumeTag(wire)
			value, _ := protowire.ConsumeBytes(wire[start:])
			if field.Kind() == protoreflect.StringKind {
				value = escapeInvalid(value)
			} else if inner := field.Message(); inner != nil {
				value = escapeStrings(value, inner, depth-1)
			}
			out = protowire.AppendBytes(append(out, wire[:start]...), value)
		} else {
			out = append(out, wire[:size]...)
		}
		wire = wire[size:]
	}
	return append(out, wire...)
}

// escapeInvalid percent-encodes the bytes that are not UTF-8. Replacing them all with U+FFFD
// would merge keys.
func escapeInvalid(text []byte) (out []byte) {
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r == utf8.RuneError && size == 1 {
			out = fmt.Appendf(out, "%%%02X", text[0])
		} else {
			out = append(out, text[:size]...)
		}
		text = text[size:]
	}
	return out
}
