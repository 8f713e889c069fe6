package pathwarden

import (
	"encoding"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"unicode/utf8"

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

// maxNesting is where a value is taken to contain itself.
const maxNesting = 1000

// viewer readies values for encoding/json, which would hide some of them from policies.
type viewer struct {
	// lenient is for results. In a request, whatever the text would misstate is an error.
	lenient bool
	// unseen says that a lenient view leaves something out.
	unseen bool
	err    error
}

func (v *viewer) dump(value any) (string, error) {
	if value = v.view(value, maxNesting); v.err != nil {
		return "", v.err
	}
	return dump(value)
}

func (v *viewer) view(value any, depth int) any {
	if depth == 0 {
		v.err = errors.New("the value contains itself")
	}
	if v.err != nil {
		return nil
	}
	switch whole := value.(type) {
	case nil, bool, string, json.Number, json.Marshaler, encoding.TextMarshaler:
		return value
	case []byte:
		if !utf8.Valid(whole) {
			return v.loosely(string(whole), "these bytes are not UTF-8")
		}
		return string(whole)
	case float64:
		if math.IsNaN(whole) || math.IsInf(whole, 0) {
			name := strings.NewReplacer("+", "", "Inf", "Infinity").Replace(fmt.Sprint(whole))
			return v.loosely(name, name+" has no JSON form")
		}
	case []any:
		items := slices.Clone(whole)
		for i, item := range whole {
			items[i] = v.view(item, depth-1)
		}
		return items
	case Object:
		members := maps.Clone(whole)
		for key, member := range whole {
			members[key] = v.view(member, depth-1)
		}
		return members
	}
	if isOpaque(value) {
		name := fmt.Sprintf("%T", value)
		v.unseen = true
		return v.loosely(name, "this "+name+" has no JSON form")
	}
	return value
}

func (v *viewer) loosely(text, fault string) string {
	if !v.lenient {
		v.err = errors.New(fault)
	}
	return text
}

// isOpaque tells a struct that has fields and exports none, as a reader or an error.
func isOpaque(value any) bool {
	inner := reflect.Indirect(reflect.ValueOf(value))
	if inner.Kind() != reflect.Struct || inner.NumField() == 0 {
		return false
	}
	return !slices.ContainsFunc(reflect.VisibleFields(inner.Type()), reflect.StructField.IsExported)
}

// part writes a JSON part of a request.
func part(name string, value Object, into *string) (err error) {
	if value == nil {
		return nil
	}
	if *into, err = new(viewer).dump(value); err != nil {
		return &UndecidedError{Code: codes.InvalidArgument, Message: name + ": " + err.Error()}
	}
	return nil
}

// viewResult gives a result in JSON's own types, and says whether that shows all of it.
func viewResult(value any) (plain any, seen bool, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("writing it panicked: %v", cause)
		}
	}()
	v := viewer{lenient: true}
	text, err := v.dump(value)
	if err == nil {
		err = parse(text, &plain)
	}
	return plain, !v.unseen, err
}

// parseOwn reads an object that this package wrote.
func parseOwn(text string) Object {
	object := Object{}
	_ = parse(text, &object)
	return object
}

// unround puts the numbers that the service read as floats back into what it returned.
func unround(sent, returned any) any {
	switch got := returned.(type) {
	case Object:
		members, _ := sent.(Object)
		for key, member := range got {
			got[key] = unround(members[key], member)
		}
	case []any:
		if items, _ := sent.([]any); len(items) == len(got) {
			for i, item := range got {
				got[i] = unround(items[i], item)
			}
		}
	case json.Number:
		if own, ok := sent.(json.Number); ok && strings.ContainsAny(string(got), ".eE") {
			before, _ := own.Float64()
			if after, _ := got.Float64(); before == after {
				return own
			}
		}
	}
	return returned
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
