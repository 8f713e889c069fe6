// Package pathwarden asks Pathwarden before each step of an AI agent.
package pathwarden

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"os"
	"regexp"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	pb "github.com/pathwarden/pathwarden/clients/go/gen/pathwarden/v1"
)

// Options says how to reach the service. The zero value works for one on this machine.
type Options struct {
	// Address is HOST:PORT, https://HOST:PORT or unix:PATH. The default is $PATHWARDEN_SERVER, or 127.0.0.1:50051.
	Address string
	// Token is a bearer token. The default is $PATHWARDEN_TOKEN.
	Token string
	// TLS turns TLS on, as https:// does, and can name an authority and a client certificate.
	TLS *tls.Config
	// Timeout is the deadline of each call. The default is 10 seconds.
	Timeout time.Duration
	// FailOpen lets a step run undecided while the service cannot be reached or cannot answer.
	FailOpen bool
	// AllowInsecureToken lets the token travel in clear beyond loopback.
	AllowInsecureToken bool
	// MaxOutputBytes is the size past which an output is recorded cut. The default is 4,000,000.
	MaxOutputBytes int
	// Traceparent gives a context's W3C trace context, or "".
	Traceparent func(context.Context) string
	// DialOptions are added to the connection's, such as otelgrpc's stats handler.
	DialOptions []grpc.DialOption
}

// Client is a connection to Pathwarden, for any number of tasks and goroutines.
type Client struct {
	conn      *grpc.ClientConn
	decisions pb.DecisionServiceClient
	options   Options
	// A refused client certificate can look like any closed connection, until one has been accepted.
	unproven atomic.Bool
	closed   atomic.Bool
}

var (
	validTarget      = regexp.MustCompile(`^(unix:.+|[^/\s]+)$`)
	validToken       = regexp.MustCompile(`^[ -~]*$`)
	validTraceparent = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)
)

// Connect checks the options. The connection is made by the first call.
func Connect(options Options) (*Client, error) {
	target := cmp.Or(options.Address, os.Getenv("PATHWARDEN_SERVER"), "127.0.0.1:50051")
	options.Token = strings.TrimSpace(cmp.Or(options.Token, os.Getenv("PATHWARDEN_TOKEN")))
	options.Timeout = cmp.Or(options.Timeout, 10*time.Second)
	options.MaxOutputBytes = cmp.Or(options.MaxOutputBytes, 4_000_000)
	target, https := strings.CutPrefix(target, "https://")
	target = strings.TrimSuffix(strings.TrimPrefix(target, "http://"), "/")
	secure := https || options.TLS != nil
	switch {
	case !validTarget.MatchString(target):
		return nil, errors.New("the address must be HOST:PORT, https://HOST:PORT or unix:PATH")
	case !validToken.MatchString(options.Token):
		return nil, errors.New("the token must be printable ASCII")
	case options.Token != "" && !secure && !isLocal(target) && !options.AllowInsecureToken:
		return nil, errors.New("the token would travel in clear: use https://, or set AllowInsecureToken")
	case options.Timeout < 0 || options.MaxOutputBytes < 0:
		return nil, errors.New("Timeout and MaxOutputBytes must be positive")
	}

	transport, pauses := insecure.NewCredentials(), backoff.DefaultConfig
	if secure {
		transport = credentials.NewTLS(options.TLS)
	}
	pauses.MaxDelay = 2 * time.Second
	conn, err := grpc.NewClient(target, append([]grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithPerRPCCredentials(headers{options.Token, options.Traceparent}),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: pauses, MinConnectTimeout: 20 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)),
	}, options.DialOptions...)...)
	if err != nil {
		return nil, err
	}
	client := &Client{conn: conn, decisions: pb.NewDecisionServiceClient(conn), options: options}
	if config := options.TLS; config != nil {
		client.unproven.Store(len(config.Certificates) > 0 || config.GetClientCertificate != nil)
	}
	return client, nil
}

// Pipeline opens a raw stream: one reply for each request, in order. It never fails open.
func (c *Client) Pipeline(ctx context.Context) (pb.DecisionService_PipelineClient, error) {
	return c.decisions.Pipeline(ctx)
}

// Conn is for the generated stubs. Its calls carry the token and the trace context.
func (c *Client) Conn() *grpc.ClientConn { return c.conn }

// Close ends the connection.
func (c *Client) Close() error {
	c.closed.Store(true)
	return c.conn.Close()
}

func isLocal(target string) bool {
	host, _, _ := net.SplitHostPort(target)
	return strings.HasPrefix(target, "unix:") || host == "localhost" || net.ParseIP(host).IsLoopback()
}

type headers struct {
	token       string
	traceparent func(context.Context) string
}

func (h headers) GetRequestMetadata(ctx context.Context, _ ...string) (map[string]string, error) {
	all := map[string]string{}
	if h.token != "" {
		all["authorization"] = "Bearer " + h.token
	}
	if h.traceparent != nil {
		if parent := h.traceparent(ctx); validTraceparent.MatchString(parent) {
			all["traceparent"] = parent
		}
	}
	return all, nil
}

// RequireTransportSecurity is false because Connect has checked where the token goes.
func (headers) RequireTransportSecurity() bool { return false }

func invoke[Request, Reply any](
	ctx context.Context,
	client *Client,
	timeout time.Duration,
	method func(context.Context, Request, ...grpc.CallOption) (Reply, error),
	request Request,
) (Reply, *UndecidedError) {
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := method(bounded, request)
	if err != nil {
		failure := undecided(ctx, err)
		failure.Outage = failure.Outage && !client.unproven.Load() && !client.closed.Load()
		return reply, failure
	}
	client.unproven.Store(false)
	return reply, nil
}
