package pathwarden_test

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	pw "github.com/pathwarden/pathwarden/clients/go"
	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

// These tests cover what only Go has. clients/check starts the service that they need.
func start(t *testing.T) (*pw.Task, func() string) {
	if os.Getenv("PATHWARDEN_SERVER") == "" {
		t.Fatal("these tests need a service: run clients/check go")
	}
	client, err := pw.Connect(pw.Options{FailOpen: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { client.Close() })
	task, err := client.StartTask(t.Context(), pw.TaskOptions{AgentID: "desk", ID: rand.Text()})
	if err != nil {
		t.Fatal(err)
	}
	lastOutput := func() string {
		request := &pb.GetHistoryRequest{AgentId: "desk", TaskId: task.ID()}
		history, err := pb.NewDecisionServiceClient(client.Conn()).GetHistory(t.Context(), request)
		if err != nil {
			t.Fatal(err)
		}
		return history.Steps[len(history.Steps)-1].OutputJson
	}
	return task, lastOutput
}

func TestAPanicIsRecordedAndGoesOn(t *testing.T) {
	task, lastOutput := start(t)
	defer func() {
		if recover() != "boom" || !strings.Contains(lastOutput(), "panicked") {
			t.Error("the panic was lost or not recorded")
		}
	}()
	pw.Guard(t.Context(), task, pw.Step{Name: "search"}, func(context.Context, pw.Call) (int, error) { panic("boom") })
}

func TestCancellingRecordsTheStepAndNeverFailsOpen(t *testing.T) {
	task, lastOutput := start(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	tool := func(context.Context, pw.Call) (int, error) { cancel(); return 7, nil }
	if got, err := pw.Guard(ctx, task, pw.Step{Name: "search"}, tool); got != 7 || lastOutput() != `{"result":7}` {
		t.Errorf("got %v, %v and recorded %s", got, err, lastOutput())
	}
	late, stop := context.WithTimeout(t.Context(), 0)
	defer stop()
	if _, err := pw.Guard(late, task, pw.Step{Name: "search"}, tool); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestGivingUpOnAnApprovalIsTheContextsError(t *testing.T) {
	task, _ := start(t)
	ctx, stop := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer stop()
	tool := func(context.Context, pw.Call) (int, error) { return 7, nil }
	_, err := pw.Guard(ctx, task, pw.Step{Name: "refund", ApprovalWait: time.Minute}, tool)
	if !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

type unwritable struct{}

func (unwritable) MarshalJSON() ([]byte, error) { panic("boom") }

func TestAResultThatPanicsWhenWrittenIsRecordedAndWithheld(t *testing.T) {
	task, lastOutput := start(t)
	tool := func(context.Context, pw.Call) (any, error) { return unwritable{}, nil }
	var withheld *pw.WithheldError
	if _, err := pw.Guard(t.Context(), task, pw.Step{Name: "search"}, tool); !errors.As(err, &withheld) || lastOutput() != "{}" {
		t.Errorf("got %v and recorded %s", err, lastOutput())
	}
}

func TestBytesAreRedactedAsText(t *testing.T) {
	if got, err := redacted(t, []byte(`{"password":"hunter2"}`)); string(got) != `{"password":"[REDACTED]"}` {
		t.Errorf("got %s, %v", got, err)
	}
}

func redacted[T any](t *testing.T, value T) (T, error) {
	task, _ := start(t)
	tool := func(context.Context, pw.Call) (T, error) { return value, nil }
	return pw.Guard(t.Context(), task, pw.Step{Name: "get_account"}, tool)
}

func TestARedactedResultKeepsItsTypeOrIsWithheld(t *testing.T) {
	type account struct{ Name, Password string }
	if got, err := redacted(t, account{"ann", "hunter2"}); got != (account{"ann", "[REDACTED]"}) {
		t.Errorf("got %v, %v", got, err)
	}
	var withheld *pw.WithheldError
	if got, err := redacted(t, struct{ CVV int }{123}); got.CVV != 0 || !errors.As(err, &withheld) {
		t.Errorf("got %v, %v", got, err)
	}
}
