package pathwarden

import (
	"cmp"
	"context"
	"crypto/rand"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

const maxDepth = 64

var retryPauses = []time.Duration{100 * time.Millisecond, 400 * time.Millisecond, 1500 * time.Millisecond}

// TaskOptions describes a task. Only AgentID is required.
type TaskOptions struct {
	AgentID string
	// ID is random by default.
	ID     string
	Parent *Task
	// Inherit makes the parent's steps count as this task's own.
	Inherit      bool
	Context      *pb.EvalContext
	Metadata     Object
	UserSettings Object
}

// Task is a run of steps that are judged together. It is safe for several goroutines.
type Task struct {
	client         *Client
	agentID, id    string
	facts          *pb.EvalContext
	start          *pb.Behavior
	started, ended atomic.Bool
}

// StartTask records a task.start. Follow it with `defer task.End(ctx)`.
func (c *Client) StartTask(ctx context.Context, options TaskOptions) (*Task, error) {
	t := &Task{client: c, agentID: options.AgentID, id: cmp.Or(options.ID, rand.Text()), facts: &pb.EvalContext{}}
	if options.Context != nil {
		proto.Merge(t.facts, options.Context)
	}
	t.start = t.behavior(pb.StepType_STEP_TYPE_TASK_START, "task")
	t.start.Inherit = options.Inherit
	var lineage Object
	if parent := options.Parent; parent != nil {
		lineage = Object{"parent_agent_id": parent.agentID, "parent_task_id": parent.id}
	} else if options.Inherit {
		return nil, &UndecidedError{Code: codes.InvalidArgument, Message: "inherit: needs a parent"}
	}
	if err := cmp.Or(
		part("meta", lineage, &t.start.MetaJson),
		part("metadata", options.Metadata, &t.facts.MetadataJson),
		part("user_settings", options.UserSettings, &t.facts.UserSettingsJson),
	); err != nil {
		return nil, err
	}
	if err := t.ensureStarted(ctx); err != nil && !(err.Outage && c.options.FailOpen) {
		return nil, err
	}
	return t, nil
}

// ID is the task's id.
func (t *Task) ID() string { return t.id }

// End has the service forget the task, even if ctx is done. Later steps are refused.
func (t *Task) End(ctx context.Context) error {
	if t.ended.Swap(true) {
		return nil
	}
	request := &pb.EndTaskRequest{AgentId: t.agentID, TaskId: t.id}
	_, err := invoke(context.WithoutCancel(ctx), t.client, t.client.options.Timeout, t.client.decisions.EndTask, request)
	if err != nil && !err.Outage { // The service sweeps a task that nobody ends.
		return err
	}
	return nil
}

func (t *Task) behavior(stepType pb.StepType, name string) *pb.Behavior {
	return &pb.Behavior{AgentId: t.agentID, TaskId: t.id, StepType: stepType, StepName: name, ActionId: rand.Text()}
}

// The service has forgotten an ended task, and would judge the step against no history.
func (t *Task) requireLive() error {
	if t.ended.Load() {
		return &UndecidedError{Code: codes.FailedPrecondition, Message: "the task has ended"}
	}
	return nil
}

// A start that an outage swallowed is made up for, so that a subtask still inherits.
func (t *Task) ensureStarted(ctx context.Context) *UndecidedError {
	if t.started.Load() {
		return nil
	}
	_, err := t.record(ctx, t.start, !t.client.options.FailOpen)
	if err == nil {
		t.started.Store(true)
	}
	return err
}

// recordOutput cuts the output until the service takes it, and returns its redacted form, if there
// is one. A nil output is one that has no JSON form.
func (t *Task) recordOutput(ctx context.Context, a *admitted, output Object) (string, *UndecidedError) {
	size, depth, whole := t.client.options.MaxOutputBytes, maxDepth, dumpParsed(output)
	for {
		if a.step.OutputJson = fit(output, size, depth); a.step.OutputJson != whole {
			meta := Object{}
			_ = parse(cmp.Or(a.step.MetaJson, "{}"), &meta) // This package wrote it.
			meta["output_truncated"] = true
			a.step.MetaJson = dumpParsed(meta)
		}
		reply, err := t.record(ctx, a.step, a.call.Decided)
		switch {
		case err == nil:
			return reply.OutputJson, nil
		case err.Code == codes.InvalidArgument && len(output) > 0:
			_, _ = t.recordOutput(ctx, a, nil)
			return "", err
		case err.Code != codes.ResourceExhausted || a.step.OutputJson == "{}":
			return "", err
		case strings.Contains(err.Message, "--max-json-depth") && depth > 1:
			depth /= 2
		default:
			size = len(a.step.OutputJson) / 2
		}
	}
}

func (t *Task) record(ctx context.Context, step *pb.Behavior, patient bool) (*pb.RecordResponse, *UndecidedError) {
	request := &pb.RecordRequest{Step: step, Context: t.facts}
	for attempt := 0; ; attempt++ {
		reply, err := invoke(ctx, t.client, t.client.options.Timeout, t.client.decisions.Record, request)
		if err == nil || !err.Outage || !patient || attempt == len(retryPauses) {
			return reply, err
		}
		select {
		case <-time.After(retryPauses[attempt]):
		case <-ctx.Done():
		}
	}
}
