package pathwarden

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"google.golang.org/grpc/codes"
)

func dump(value any) (string, error) {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return strings.TrimSuffix(text.String(), "\n"), err
}

func parse(text string, into any) error {
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	return decoder.Decode(into)
}

// convert gives into the value's JSON form.
func convert(value, into any) error {
	text, err := dump(value)
	if err != nil {
		return err
	}
	return parse(text, into)
}

// part writes a JSON part of a request.
func part(name string, value Object, into *string) (err error) {
	if value == nil {
		return nil
	}
	if *into, err = dump(value); err != nil {
		return &UndecidedError{Code: codes.InvalidArgument, Message: name + ": " + err.Error()}
	}
	return nil
}

// dumpParsed writes what parse has made, which cannot fail.
func dumpParsed(value any) string {
	text, _ := dump(value)
	return text
}

// fit keeps the output's shape, so that policies find their fields: long texts and lists lose their ends.
func fit(output Object, size, depth int) string {
	for longest := size; ; longest = longest * 2 / 3 {
		if text := dumpParsed(cut(output, longest, depth)); len(text) <= size || longest == 0 {
			return text
		}
	}
}

func cut(value any, longest, depth int) any {
	switch whole := value.(type) {
	case string:
		return strings.ToValidUTF8(whole[:min(len(whole), longest)], "")
	case []any:
		if depth == 0 {
			return cut(dumpParsed(whole), longest, 0)
		}
		items := make([]any, min(len(whole), longest))
		for i := range items {
			items[i] = cut(whole[i], longest, depth-1)
		}
		return items
	case Object:
		if depth == 0 {
			return cut(dumpParsed(whole), longest, 0)
		}
		members := Object{}
		for _, key := range slices.Sorted(maps.Keys(whole))[:min(len(whole), longest)] {
			members[key] = cut(whole[key], longest, depth-1)
		}
		return members
	}
	return value
}
