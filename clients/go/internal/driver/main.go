// The driver does what ../../../scenarios/run.py tells it, which describes the messages.
package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"log"
	"math"
	"os"
	"strings"
	"sync"
	"time"

	pw "github.com/pathwarden/pathwarden/clients/go"
	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

type order struct {
	ID, Op, Task, Parent, Text, Fails                          string
	Address, Token, CaCert, ClientCert, ClientKey, Traceparent string
	Name, Type, Verb, Dialect                                  string
	FailOpen, Inherit, Cyclic                                  bool
	Timeout, ApprovalWait                                      float64
	Input, Properties, Meta, Metadata                          pw.Object
	Redirects                                                  []string
	Returns                                                    any
	Calls                                                      []struct{ Op, Name string }
}

var (
	ctx          = context.Background()
	client       *pw.Client
	tasks, tools sync.Map
	stdout       sync.Mutex
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func say(id string, message pw.Object) {
	message["id"] = id
	stdout.Lock()
	defer stdout.Unlock()
	must(os.Stdout.Write(append(must(json.Marshal(message)), '\n')))
}

func policies(reasons []pw.Reason) []string {
	names := []string{}
	for _, each := range reasons {
		names = append(names, each.Policy)
	}
	return names
}

func seconds(count float64) time.Duration { return time.Duration(count * float64(time.Second)) }

func task(id string) *pw.Task {
	found, _ := tasks.Load(id)
	task, _ := found.(*pw.Task)
	return task
}

func native(value any) any {
	values := pw.Object{"$nan": math.NaN(), "$bytes": []byte("naïve"), "$binary": []byte{255}, "$opaque": strings.NewReader("")}
	members, _ := value.(pw.Object)
	for key, each := range members {
		if name, _ := each.(string); values[name] != nil {
			members[key] = values[name]
		}
	}
	return value
}

func tool(id, function string) func(context.Context, pw.Call) (any, error) {
	return func(_ context.Context, call pw.Call) (any, error) {
		answers := make(chan order)
		tools.Store(id, answers)
		say(id, pw.Object{"ran": pw.Object{
			"function": function, "name": call.Name, "input": call.Input,
			"warnings": policies(call.Warnings), "decided": call.Decided,
		}})
		answer := <-answers
		if answer.Fails != "" {
			return nil, errors.New(answer.Fails)
		}
		if answer.Cyclic {
			cycle := pw.Object{}
			cycle["again"] = cycle
			return cycle, nil
		}
		return native(answer.Returns), nil
	}
}

func connect(o order) error {
	options := pw.Options{Address: o.Address, Token: o.Token, FailOpen: o.FailOpen, Timeout: seconds(o.Timeout)}
	options.Traceparent = func(context.Context) string { return o.Traceparent }
	if o.CaCert != "" {
		options.TLS = &tls.Config{RootCAs: x509.NewCertPool()}
		options.TLS.RootCAs.AppendCertsFromPEM(must(os.ReadFile(o.CaCert)))
	}
	if o.ClientCert != "" {
		options.TLS.Certificates = []tls.Certificate{must(tls.LoadX509KeyPair(o.ClientCert, o.ClientKey))}
	}
	next, err := pw.Connect(options)
	if err == nil {
		if client != nil {
			client.Close()
		}
		client = next
	}
	return err
}

func pipeline(o order) (any, error) {
	stream, replies := must(client.Pipeline(ctx)), []string{}
	for _, call := range o.Calls {
		step := &pb.Behavior{AgentId: "desk", TaskId: o.Task, StepType: pb.StepType_STEP_TYPE_UNKNOWN, StepName: call.Name}
		request := &pb.PipelineRequest{Id: call.Op}
		if call.Op == "record" {
			request.Call = &pb.PipelineRequest_Record{Record: &pb.RecordRequest{Step: step}}
		} else {
			request.Call = &pb.PipelineRequest_Evaluate{Evaluate: &pb.EvaluateRequest{Intended: step}}
		}
		must(0, stream.Send(request))
	}
	must(0, stream.CloseSend())
	for {
		reply, err := stream.Recv()
		if err != nil {
			if err == io.EOF {
				return replies, nil
			}
			return nil, err
		}
		said := "ok"
		if reply.GetError() != nil {
			said = "error"
		} else if reply.GetEvaluate() != nil {
			said = reply.GetEvaluate().Result.Action.String()
		}
		replies = append(replies, reply.Id+" "+said)
	}
}

func perform(o order) (any, error) {
	switch o.Op {
	case "connect":
		return nil, connect(o)
	case "start", "crash":
		options := pw.TaskOptions{AgentID: "desk", ID: o.Task, Parent: task(o.Parent), Inherit: o.Inherit, Metadata: o.Metadata}
		options.Dialect = map[string]pb.Dialect{"earlier": pw.DialectEarlier, "current": pw.DialectCurrent}[o.Dialect]
		started, err := client.StartTask(ctx, options)
		tasks.Store(o.Task, started)
		if err == nil && o.Op == "crash" {
			defer started.End(ctx)
			err = errors.New("crashed")
		}
		return nil, err
	case "guard":
		native(o.Input)
		step := pw.Step{Name: o.Name, Input: o.Input, Properties: o.Properties, Meta: o.Meta}
		step.ApprovalWait = seconds(o.ApprovalWait)
		step.Type = pb.StepType(pb.StepType_value["STEP_TYPE_"+strings.ToUpper(strings.TrimPrefix(o.Type, "step."))])
		step.Verb = pb.Verb(pb.Verb_value["VERB_"+o.Verb])
		step.Redirects = map[string]func(context.Context, pw.Call) (any, error){}
		for _, name := range o.Redirects {
			step.Redirects[name] = tool(o.ID, name)
		}
		return pw.Guard(ctx, task(o.Task), step, tool(o.ID, o.Name))
	case "respond":
		warnings, err := task(o.Task).CheckResponse(ctx, o.Text)
		return policies(warnings), err
	case "pipeline":
		return pipeline(o)
	default:
		return nil, task(o.Task).End(ctx)
	}
}

func outcome(result any, err error) pw.Object {
	switch e := err.(type) {
	case nil:
		return pw.Object{"outcome": "ok", "result": result}
	case *pw.BlockedError:
		reasons := []pw.Object{}
		for _, each := range e.Reasons {
			reason := pw.Object{"policy": each.Policy, "severity": each.Severity, "details": each.Details}
			if from := each.Provenance; from != nil {
				reason["provenance"] = pw.Object{"ruleType": from.RuleType, "manifestName": from.ManifestName}
			}
			reasons = append(reasons, reason)
		}
		return pw.Object{
			"outcome": "blocked", "reasons": reasons, "approval": e.Approval.GetState().String(),
			"recordedStep": e.RecordedStep,
		}
	case *pw.UndecidedError:
		return pw.Object{"outcome": "undecided", "code": e.Code, "message": e.Message}
	case *pw.WithheldError:
		return pw.Object{"outcome": "withheld"}
	default:
		return pw.Object{"outcome": "failed", "message": err.Error()}
	}
}

func main() {
	orders := json.NewDecoder(os.Stdin)
	orders.UseNumber()
	for orders.More() {
		var o order
		must(0, orders.Decode(&o))
		if answers, ok := tools.Load(o.ID); ok {
			answers.(chan order) <- o
		} else {
			go func() { say(o.ID, outcome(perform(o))) }()
		}
	}
}
