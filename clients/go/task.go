package pathwarden

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

const (
	maxDepth        = 64
	maxBacklogBytes = 16_000_000
	// undecidedSuffix ends the action id of a current step that ran undecided. A lost reply may have
	// spent the plain id on an attempt.
	undecidedSuffix = ".undecided"
)

var refusals = []codes.Code{codes.InvalidArgument, codes.ResourceExhausted, codes.PermissionDenied}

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
	// Dialect is the Kyvvu dialect of the task's steps: by default the parent's, or else the earlier one.
	Dialect pb.Dialect
}

// Task is a run of steps that are judged together. It is safe for several goroutines.
type Task struct {
	client      *Client
	agentID, id string
	facts       *pb.EvalContext
	dialect     pb.Dialect
	// ancestor is the parent, if this task inherits from it.
	ancestor *Task

	mutex sync.Mutex
	// backlog is what has happened and is not yet recorded, oldest first.
	backlog               []*pb.Behavior
	backlogBytes, running int
	ended                 bool
}

// StartTask records a task.start. Follow it with `defer task.End(ctx)`.
func (c *Client) StartTask(ctx context.Context, options TaskOptions) (*Task, error) {
	t := &Task{client: c, agentID: options.AgentID, id: cmp.Or(options.ID, rand.Text()), facts: &pb.EvalContext{}}
	if options.Context != nil {
		proto.Merge(t.facts, options.Context)
	}
	if t.dialect = options.Dialect; options.Parent != nil {
		t.dialect = cmp.Or(t.dialect, options.Parent.dialect)
	}
	start := t.behavior(pb.StepType_STEP_TYPE_TASK_START, "task")
	if options.Inherit {
		start.Inherit, t.ancestor = true, options.Parent
	}
	var lineage Object
	if parent := options.Parent; parent != nil {
		lineage = Object{"parent_agent_id": parent.agentID, "parent_task_id": parent.id}
	} else if options.Inherit {
		return nil, &UndecidedError{Code: codes.InvalidArgument, Message: "inherit: needs a parent"}
	}
	if err := cmp.Or(
		part("meta", lineage, &start.MetaJson),
		part("metadata", options.Metadata, &t.facts.MetadataJson),
		part("user_settings", options.UserSettings, &t.facts.UserSettingsJson),
	); err != nil {
		return nil, err
	}
	t.owe(start)
	if err := t.catchUp(ctx, !c.options.FailOpen); err != nil && !t.failsOpen(err) {
		return nil, err
	}
	return t, nil
}

// ID is the task's id.
func (t *Task) ID() string { return t.id }

// End refuses later steps, and has the service forget the task once none is running, even if ctx is done.
func (t *Task) End(ctx context.Context) error {
	t.mutex.Lock()
	// Otherwise the last running step does it: subtasks must get those steps first.
	due := !t.ended && t.running == 0
	t.ended = true
	t.mutex.Unlock()
	if !due {
		return nil
	}
	return t.forget(context.WithoutCancel(ctx))
}

func (t *Task) forget(ctx context.Context) error {
	err := t.catchUp(ctx, false)
	if err == nil {
		if t.dialect == DialectCurrent {
			// The task must be forgotten even if this fails, or its id stays taken.
			_, _ = t.record(ctx, t.behavior(pb.StepType_STEP_TYPE_TASK_END, "task"), false)
		}
		request := &pb.EndTaskRequest{AgentId: t.agentID, TaskId: t.id}
		_, err = invoke(ctx, t.client, t.client.options.Timeout, t.client.decisions.EndTask, request)
	}
	if err != nil && !err.Outage { // The service sweeps a task that nobody ends.
		return err
	}
	return nil
}

func (t *Task) behavior(stepType pb.StepType, name string) *pb.Behavior {
	return &pb.Behavior{
		AgentId: t.agentID, TaskId: t.id, StepType: stepType, StepName: name, ActionId: rand.Text(), Dialect: t.dialect,
	}
}

// The service has forgotten an ended task, and would judge the step against no history.
var errEnded = UndecidedError{Code: codes.FailedPrecondition, Message: "the task has ended"}

func (t *Task) requireLive() error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.ended {
		return new(errEnded)
	}
	return nil
}

// enter counts a step as running until leave.
func (t *Task) enter() error {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if t.ended {
		return new(errEnded)
	}
	t.running++
	return nil
}

func (t *Task) leave(ctx context.Context) {
	t.mutex.Lock()
	t.running--
	due := t.ended && t.running == 0
	t.mutex.Unlock()
	if due {
		_ = t.forget(ctx)
	}
}

func (t *Task) failsOpen(err *UndecidedError) bool {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	return t.client.options.FailOpen && err.Outage && t.backlogBytes < maxBacklogBytes
}

func (t *Task) owe(step *pb.Behavior) {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	t.backlog = append(t.backlog, step)
	t.backlogBytes += proto.Size(step)
}

// nextOwed strikes off the step that was just recorded, and returns the next, if there is one.
func (t *Task) nextOwed(recorded *pb.Behavior) *pb.Behavior {
	t.mutex.Lock()
	defer t.mutex.Unlock()
	if len(t.backlog) > 0 && t.backlog[0] == recorded {
		t.backlog[0] = nil
		t.backlog = t.backlog[1:]
		t.backlogBytes -= proto.Size(recorded)
	}
	if len(t.backlog) == 0 {
		return nil
	}
	return t.backlog[0]
}

// catchUp records the backlog, after that of the tasks which this one inherits from.
func (t *Task) catchUp(ctx context.Context, patient bool) *UndecidedError {
	if t.ancestor != nil {
		if err := t.ancestor.catchUp(ctx, patient); err != nil {
			return err
		}
	}
	for step := t.nextOwed(nil); step != nil; step = t.nextOwed(step) {
		if _, err := t.deliver(ctx, step, patient); err != nil {
			return err
		}
	}
	return nil
}

// report records a step that ran, or leaves it in the backlog. It returns the redacted output, if there is one.
func (t *Task) report(ctx context.Context, step *pb.Behavior, decided bool) (redacted string, err *UndecidedError) {
	if err = t.catchUp(ctx, decided); err == nil {
		redacted, err = t.deliver(ctx, step, decided)
	}
	// One that the service will never take stays held, which counts too.
	if err != nil && !(decided && slices.Contains(refusals, err.Code)) {
		t.owe(step)
	}
	return redacted, err
}

// deliver cuts the output until the service takes it.
func (t *Task) deliver(ctx context.Context, step *pb.Behavior, patient bool) (string, *UndecidedError) {
	for depth := maxDepth; ; {
		reply, err := t.record(ctx, step, patient)
		if err == nil {
			return reply.GetOutputJson(), nil
		}
		rest := parseOwn(step.OutputJson)
		for key := range ending(step) {
			delete(rest, key)
		}
		size := len(dumpParsed(rest)) / 2
		switch {
		case len(rest) == 0:
			return "", err
		case err.Code == codes.InvalidArgument:
			size = 0
		case err.Code != codes.ResourceExhausted:
			return "", err
		case strings.Contains(err.Message, "--max-json-depth") && depth > 1:
			size, depth = t.client.options.MaxOutputBytes, depth/2
		}
		step = withOutput(step, fit(rest, size, depth), false)
	}
}

func withOutput(step *pb.Behavior, text string, whole bool) *pb.Behavior {
	changed := proto.CloneOf(step)
	changed.OutputJson = text
	if ends := ending(step); len(ends) > 0 {
		output := parseOwn(text)
		maps.Copy(output, ends)
		changed.OutputJson = dumpParsed(output)
	}
	if !whole {
		meta := parseOwn(step.MetaJson)
		meta["output_truncated"] = true
		changed.MetaJson = dumpParsed(meta)
	}
	return changed
}

func (t *Task) record(ctx context.Context, step *pb.Behavior, patient bool) (*pb.RecordResponse, *UndecidedError) {
	timeout, decisions := t.client.options.Timeout, t.client.decisions
	send := func() (*pb.RecordResponse, *UndecidedError) {
		if asked, ranUndecided := strings.CutSuffix(step.ActionId, undecidedSuffix); ranUndecided {
			held := &pb.ReleaseRequest{AgentId: t.agentID, TaskId: t.id, ActionId: asked}
			if _, err := invoke(ctx, t.client, timeout, decisions.Release, held); err != nil {
				return nil, err
			}
		}
		return invoke(ctx, t.client, timeout, decisions.Record, &pb.RecordRequest{Step: step, Context: t.facts})
	}
	for attempt := 0; ; attempt++ {
		reply, err := send()
		if err == nil || !err.Outage || !patient || attempt == len(retryPauses) {
			return reply, err
		}
		select {
		case <-time.After(retryPauses[attempt]):
		case <-ctx.Done():
		}
	}
}
