package main

import (
	"context"
	"errors"
	"fmt"
	"log"

	pathwarden "github.com/pathwarden/pathwarden/clients/go"
)

func runTool(_ context.Context, call pathwarden.Call) (string, error) {
	return fmt.Sprint("read ", call.Input["path"]), nil
}

func main() {
	ctx := context.Background()
	client, err := pathwarden.Connect(pathwarden.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	task, err := client.StartTask(ctx, pathwarden.TaskOptions{AgentID: "desk"})
	if err != nil {
		log.Fatal(err)
	}
	defer task.End(ctx)

	for _, step := range []pathwarden.Step{
		{Name: "read_file", Input: pathwarden.Object{"path": "prod.env"}},
		{Name: "send_email", Input: pathwarden.Object{"to": "ann@example.com"}},
	} {
		result, err := pathwarden.Guard(ctx, task, step, runTool)
		var blocked *pathwarden.BlockedError
		switch {
		case errors.As(err, &blocked):
			fmt.Println("blocked:", blocked.Reasons[0].Policy)
		case err != nil:
			fmt.Println(err)
		default:
			fmt.Println(result)
		}
	}
}
