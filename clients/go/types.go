package pathwarden

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

// The types of step. One with no type is a tool call that the service's inventory classifies.
const (
	StepResource   = pb.StepType_STEP_TYPE_RESOURCE
	StepMessage    = pb.StepType_STEP_TYPE_MESSAGE
	StepSelf       = pb.StepType_STEP_TYPE_SELF
	StepModel      = pb.StepType_STEP_TYPE_MODEL
	StepCredential = pb.StepType_STEP_TYPE_CREDENTIAL
	StepExec       = pb.StepType_STEP_TYPE_EXEC
	StepGate       = pb.StepType_STEP_TYPE_GATE
)

// What a step does to its target.
const (
	VerbGet    = pb.Verb_VERB_GET
	VerbPost   = pb.Verb_VERB_POST
	VerbPatch  = pb.Verb_VERB_PATCH
	VerbDelete = pb.Verb_VERB_DELETE
)

// The dialects of Kyvvu in which a task can send its steps.
const (
	DialectEarlier = pb.Dialect_DIALECT_EARLIER
	DialectCurrent = pb.Dialect_DIALECT_CURRENT
)

// Object is a JSON object. Its values are whatever encoding/json can write, but a []byte is text.
type Object = map[string]any

// Step is what an agent is about to do.
type Step struct {
	Name       string
	Input      Object
	Type       pb.StepType
	Verb       pb.Verb
	Properties Object
	Meta       Object
	// ApprovalWait is how long to wait for an approval, if one is needed.
	ApprovalWait time.Duration
	// Redirects are the tools that a policy may put in this one's place. A redirect to any other is a block.
	Redirects map[string]func(context.Context, Call) (any, error)
}

// Call is the call to make. A policy may have changed it, so use this input and not the step's.
type Call struct {
	Name string
	// Input has its numbers as json.Number, so none is rounded.
	Input    Object
	Warnings []Reason
	// Decided is false if the call goes ahead only because the client fails open.
	Decided bool
}

// Decode reads the input into a struct.
func (c Call) Decode(into any) error {
	text, err := json.Marshal(c.Input)
	if err != nil {
		return err
	}
	return parse(string(text), into)
}

// Reason is one policy's objection.
type Reason struct {
	Policy   string
	Reason   string
	Severity string
	Details  Object
	// Provenance names the rule and the manifest, if the policy is of the current dialect.
	Provenance *pb.Provenance
}

// BlockedError says that the step must not run, and did not.
type BlockedError struct {
	Reasons []Reason
	// Approval is set if one is all that the step lacks.
	Approval *pb.Approval
	// RecordedStep is the step's number in its task if it was recorded as an attempt, and otherwise 0.
	RecordedStep uint32
}

func (e *BlockedError) Error() string {
	parts := []string{"blocked by Pathwarden"}
	for _, each := range e.Reasons {
		parts = append(parts, each.Policy+": "+each.Reason)
	}
	return strings.Join(parts, "; ")
}

// UndecidedError says that there is no decision, so the step did not run.
type UndecidedError struct {
	Code    codes.Code
	Message string
	// Outage says that the service cannot be reached or cannot answer.
	Outage bool
	cause  error
}

func (e *UndecidedError) Error() string {
	return fmt.Sprintf("no answer from Pathwarden: %s: %s", e.Code, e.Message)
}

// Unwrap gives the context's error, if that is what ended the call.
func (e *UndecidedError) Unwrap() error { return e.cause }

// WithheldError says that the step ran, but the service has not seen its result, which a policy
// might have redacted; or that the redacted result does not fit the tool's type.
type WithheldError struct {
	// Cause is not unwrapped: errors.As must not take a step that ran for one that did not.
	Cause error
}

func (e *WithheldError) Error() string {
	return "the step ran, but its result is withheld: " + e.Cause.Error()
}

// gRPC reports a refused certificate with the same code as a service that is down.
var tlsFailure = regexp.MustCompile(`tls: |x509: |certificate`)

func undecided(ctx context.Context, err error) *UndecidedError {
	s, gaveUp := status.Convert(err), ctx.Err()
	// The service can notice that the caller's deadline has passed before the context does.
	if deadline, ok := ctx.Deadline(); gaveUp == nil && ok && !time.Now().Before(deadline) {
		gaveUp = context.DeadlineExceeded
	}
	silent := s.Code() == codes.Unavailable || s.Code() == codes.DeadlineExceeded
	outage := silent && gaveUp == nil && !tlsFailure.MatchString(s.Message())
	return &UndecidedError{Code: s.Code(), Message: s.Message(), Outage: outage, cause: gaveUp}
}

func reasons(result *pb.EvalResult) (all []Reason) {
	for _, each := range result.GetPolicies() {
		if each.Violated && !each.Shadow {
			severity := strings.ToLower(strings.TrimPrefix(each.Severity.String(), "SEVERITY_"))
			all = append(all, Reason{each.Name, each.Reason, severity, each.ViolationDetails.AsMap(), each.Provenance})
		}
	}
	return all
}

func passes(result *pb.EvalResult) bool {
	action := result.GetAction()
	return (action == pb.Action_ACTION_ALLOW || action == pb.Action_ACTION_WARN) && !result.Blocked
}
