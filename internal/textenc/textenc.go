// Package textenc converts text to UTF-8 from the encodings that editors and shells save in.
package textenc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// An Error reports a line that is neither UTF-8 nor UTF-16.
type Error struct{ Line int }

func (e *Error) Error() string {
	return fmt.Sprintf("line %d is not UTF-8 or UTF-16: save the text as UTF-8", e.Line)
}

// ToUTF8 returns data as UTF-8 without a byte-order mark. It recognizes UTF-16 by its byte-order mark, or
// by a first character that is ASCII.
func ToUTF8(data []byte) ([]byte, error) {
	var order binary.ByteOrder
	switch {
	case len(data) < 2 || len(data)%2 != 0:
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		order = binary.LittleEndian
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		order = binary.BigEndian
	}
	if order != nil {
		data = fromUTF16(data, order)
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	line := 0
	for text := range bytes.Lines(data) {
		line++
		if !utf8.Valid(text) {
			return nil, &Error{line}
		}
	}
	return data, nil
}

// fromUTF16 converts data to UTF-8. Half a surrogate pair becomes invalid UTF-8. Replacing it with U+FFFD
// would make different texts equal.
func fromUTF16(data []byte, order binary.ByteOrder) (text []byte) {
	for ; len(data) > 0; data = data[2:] {
		r := rune(order.Uint16(data))
		if utf16.IsSurrogate(r) {
			if len(data) < 4 {
				return append(text, 0xFF)
			}
			data = data[2:]
			r = utf16.DecodeRune(r, rune(order.Uint16(data)))
			if r == utf8.RuneError {
				return append(text, 0xFF)
			}
		}
		text = utf8.AppendRune(text, r)
	}
	return text
}
