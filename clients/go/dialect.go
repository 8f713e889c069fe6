package pathwarden

import (
	"google.golang.org/protobuf/proto"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

const doneKey = "pathwarden.done"

func isAttempt(status any) bool {
	return status == "failed" || status == "blocked" || status == "abandoned"
}

// settle gives a step of the current dialect only its ending as output, and leaves any other alone.
// output is the whole result, or nil if that has no JSON form.
func settle(step *pb.Behavior, output Object, failed bool) *pb.Behavior {
	if step.Dialect != DialectCurrent {
		return step
	}
	settled, meta, ends := proto.CloneOf(step), parseOwn(step.MetaJson), Object{}
	if failed {
		ends["status"], output = "failed", nil
		delete(meta, doneKey)
	} else if isAttempt(output["status"]) {
		ends["status"], meta[doneKey] = output["status"], true
	}
	if step.StepType == StepGate {
		properties := parseOwn(step.PropertiesJson)
		ends["decision"] = settleGate(properties, output)
		settled.PropertiesJson = dumpParsed(properties)
	}
	settled.MetaJson, settled.OutputJson = "", dumpParsed(ends)
	if len(meta) > 0 {
		settled.MetaJson = dumpParsed(meta)
	}
	return settled
}

// ending gives the members of a settled step's output that no cut may lose: without them a failure
// would count as done.
func ending(step *pb.Behavior) Object {
	if step.Dialect != DialectCurrent {
		return nil
	}
	output, ends := parseOwn(step.OutputJson), Object{}
	if isAttempt(output["status"]) {
		ends["status"] = output["status"]
	}
	if step.StepType == StepGate {
		ends["decision"] = output["decision"]
	}
	return ends
}

// settleGate completes both shapes, since a policy reads only its own. The gate passes if one says
// so and neither disagrees.
func settleGate(properties, output Object) (decision string) {
	guard, isObject := properties["guard"].(Object)
	if !isObject {
		guard = Object{}
		properties["guard"] = guard
	}
	checkType, hasType := guard["check_type"]
	kind, hasKind := properties["kind"]
	switch {
	case hasType == hasKind:
	case checkType == "human_approval":
		properties["kind"] = "human"
	case hasType:
		properties["kind"] = "guardrail"
	case kind == "human":
		guard["check_type"] = "human_approval"
	default:
		guard["check_type"] = "guardrail"
	}
	result, hasResult := guard["result"]
	if hasResult && result != "pass" {
		return "deny"
	}
	if said, hasSaid := output["decision"]; said == "pass" || !hasSaid && hasResult && output != nil {
		guard["result"] = "pass"
		return "pass"
	}
	guard["result"] = "fail"
	return "deny"
}
