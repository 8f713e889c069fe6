package pathwarden

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"time"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

const releaseTimeout = 2 * time.Second

// admitted is a step that may run: its call, and the step as it is to be recorded.
type admitted struct {
	call Call
	step *pb.Behavior
}

// Guard holds the step, runs fn, and records its result, its error or its panic, even if ctx is
// done by then. It returns the result or, if a policy redacts it, the redacted one.
//
// The error is a *BlockedError or an *UndecidedError if fn did not run, fn's own if it failed, and
// a *WithheldError if its result could not be recorded.
func Guard[T any](ctx context.Context, task *Task, step Step, fn func(context.Context, Call) (T, error)) (T, error) {
	var none T
	a, err := task.admit(ctx, step, pb.Event_EVENT_UNSPECIFIED)
	if err != nil {
		return none, err
	}
	run := func(ctx context.Context, call Call) (any, error) { return fn(ctx, call) }
	if a.call.Name != step.Name {
		run = step.Redirects[a.call.Name]
	}
	value, err := task.run(ctx, a, run)
	if err != nil {
		return none, err
	}
	value, redacted, err := task.complete(ctx, a, value, false)
	if err != nil {
		return none, err
	}
	if text, isText := value.(string); isText && reflect.TypeFor[T]() == reflect.TypeFor[[]byte]() {
		value, redacted = []byte(text), false // It was recorded as text, not in base64.
	}
	result, fits := value.(T)
	if redacted || !fits {
		var converted T
		if err := convert(value, &converted); err != nil {
			return none, &WithheldError{err}
		}
		return converted, nil
	}
	return result, nil
}

// CheckResponse judges and records the answer for the user. It returns the warnings, or fails as Guard does.
func (t *Task) CheckResponse(ctx context.Context, text string) ([]Reason, error) {
	step := Step{Name: "final_response", Input: Object{"response": text}, Type: StepMessage, Verb: VerbPost}
	a, err := t.admit(ctx, step, pb.Event_EVENT_FINAL_RESPONSE)
	if err != nil {
		return nil, err
	}
	_, _, err = t.complete(ctx, a, Object{}, false)
	return a.call.Warnings, err
}

func (t *Task) admit(ctx context.Context, step Step, event pb.Event) (*admitted, error) {
	intended := t.behavior(cmp.Or(step.Type, pb.StepType_STEP_TYPE_UNKNOWN), step.Name)
	intended.Verb, intended.Event, intended.InputJson = step.Verb, event, "{}"
	if err := cmp.Or(
		part("input", step.Input, &intended.InputJson),
		part("properties", step.Properties, &intended.PropertiesJson),
		part("meta", step.Meta, &intended.MetaJson),
		t.requireLive(),
	); err != nil {
		return nil, err
	}
	result, err := t.decide(ctx, intended, step.ApprovalWait)
	if blocked := (*BlockedError)(nil); errors.As(err, &blocked) {
		return nil, err
	}
	call := Call{Name: step.Name, Input: parseOwn(intended.InputJson), Warnings: reasons(result), Decided: result != nil}
	if obligation := result.GetObligation(); obligation != nil {
		sent := call.Input
		call.Name, call.Input = obligation.StepName, nil
		err = parse(obligation.InputJson, &call.Input)
		intended.StepName, intended.InputJson = call.Name, dumpParsed(unround(sent, call.Input))
		if call.Name != step.Name && step.Redirects[call.Name] == nil {
			why := "redirects the call to " + call.Name + ", which is not among the step's redirects"
			err = &BlockedError{Reasons: []Reason{{obligation.Policy, why, "critical", Object{}, nil}}}
		}
	}
	if err == nil {
		err = t.enter()
	}
	if err != nil {
		// The step may be held although it will not run, as when the reply was lost.
		held := &pb.ReleaseRequest{AgentId: t.agentID, TaskId: t.id, ActionId: intended.ActionId}
		_, _ = invoke(context.WithoutCancel(ctx), t.client, releaseTimeout, t.client.decisions.Release, held)
		return nil, err
	}
	if result == nil && t.dialect == DialectCurrent {
		intended.ActionId += undecidedSuffix
	}
	return &admitted{call, intended}, nil
}

// decide returns the decision that lets the step pass, or none to fail open.
func (t *Task) decide(ctx context.Context, intended *pb.Behavior, wait time.Duration) (*pb.EvalResult, error) {
	options, decisions := t.client.options, t.client.decisions
	request := &pb.EvaluateRequest{
		Intended: intended, Context: t.facts, Hold: true, ViolationsOnly: true, AcceptsObligations: true,
	}
	var reply *pb.EvaluateResponse
	err := t.catchUp(ctx, false)
	if err == nil {
		reply, err = invoke(ctx, t.client, options.Timeout, decisions.Evaluate, request)
	}
	if err != nil {
		if t.failsOpen(err) {
			return nil, nil
		}
		return nil, err
	}
	// From here on nothing fails open: the step is known to be blocked.
	result := reply.Result
	if !passes(result) && wait > 0 && result.GetApproval().GetState() == pb.ApprovalState_APPROVAL_STATE_PENDING {
		pending := &pb.AwaitApprovalRequest{AgentId: t.agentID, ApprovalId: result.Approval.Id}
		if settled, err := invoke(ctx, t.client, wait, decisions.AwaitApproval, pending); err == nil {
			result.Approval = settled.Approval
		} else if err.cause != nil {
			return nil, err
		}
		if result.Approval.GetState() == pb.ApprovalState_APPROVAL_STATE_APPROVED {
			if reply, err = invoke(ctx, t.client, options.Timeout, decisions.Evaluate, request); err != nil {
				return nil, err
			}
			result = reply.Result
		}
	}
	if !passes(result) {
		return nil, &BlockedError{reasons(result), result.GetApproval(), reply.RecordedStep}
	}
	return result, nil
}

// run records a tool that fails, since it may have had effects.
func (t *Task) run(ctx context.Context, a *admitted, fn func(context.Context, Call) (any, error)) (any, error) {
	failure := errors.New("the tool panicked")
	defer func() {
		if failure != nil {
			_, _, _ = t.complete(ctx, a, Object{"error": Object{"message": failure.Error()}}, true)
		}
	}()
	value, failure := fn(ctx, a.call)
	return value, failure
}

// complete records the result, and returns what may be passed on and whether that is redacted.
// Each admitted step comes here once.
func (t *Task) complete(ctx context.Context, a *admitted, value any, failed bool) (any, bool, error) {
	ctx = context.WithoutCancel(ctx)
	defer t.leave(ctx)
	plain, seen, unwritable := viewResult(value)
	if unwritable != nil {
		_, _ = t.report(ctx, withOutput(settle(a.step, nil, failed), "{}", false), a.call.Decided)
		return nil, false, &WithheldError{unwritable}
	}
	output, isObject := plain.(Object)
	if !isObject {
		output = Object{"result": plain}
	}
	fitted := fit(output, t.client.options.MaxOutputBytes, maxDepth)
	step := withOutput(settle(a.step, output, failed), fitted, seen && fitted == dumpParsed(output))
	text, err := t.report(ctx, step, a.call.Decided)
	if err != nil && (a.call.Decided || !err.Outage) {
		return nil, false, &WithheldError{err}
	}
	if text == "" {
		return value, false, nil
	}
	var redacted Object
	if err := parse(text, &redacted); err != nil {
		return nil, false, &WithheldError{err}
	}
	unround(output, redacted)
	if isObject {
		return redacted, true, nil
	}
	return redacted["result"], true, nil
}
