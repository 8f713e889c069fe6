package io.pathwarden.client;

import io.grpc.CallOptions;
import io.grpc.Channel;
import io.grpc.ChannelCredentials;
import io.grpc.ClientCall;
import io.grpc.ClientInterceptor;
import io.grpc.Context;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.Metadata;
import io.grpc.MethodDescriptor;
import io.grpc.Status;
import io.grpc.StatusRuntimeException;
import io.grpc.TlsChannelCredentials;
import io.grpc.stub.MetadataUtils;
import io.grpc.stub.StreamObserver;
import io.pathwarden.v1.DecisionServiceGrpc;
import io.pathwarden.v1.DecisionServiceGrpc.DecisionServiceBlockingStub;
import io.pathwarden.v1.PipelineRequest;
import io.pathwarden.v1.PipelineResponse;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.file.Path;
import java.time.Duration;
import java.util.Objects;
import java.util.concurrent.TimeUnit;
import java.util.function.Function;
import java.util.function.Supplier;
import java.util.regex.Pattern;

/** A connection to Pathwarden, for any number of tasks and threads. */
public final class Client implements AutoCloseable {
  private static final Pattern LOCAL =
      Pattern.compile("unix:.*|(localhost|\\[::1]|127(\\.(25[0-5]|2[0-4]\\d|1?\\d?\\d)){3})(:\\d+)?");
  private static final Pattern TRACEPARENT = Pattern.compile("[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}");

  final Duration timeout;
  final boolean failOpen;
  final int maxOutputBytes;
  private final ManagedChannel channel;
  // A refused client certificate can look like any closed connection, until one has been accepted.
  private volatile boolean unproven;

  private Client(ClientOptions options) {
    String address = options.address == null || options.address.isEmpty() ? "127.0.0.1:50051" : options.address;
    String target = address.replaceFirst("^https?://(.*?)/?$", "$1");
    String token = Objects.requireNonNullElse(options.token, "").strip();
    boolean secure = address.startsWith("https://") || options.caCert != null || options.clientCert != null;
    unproven = options.clientCert != null;
    timeout = options.timeout;
    failOpen = options.failOpen;
    maxOutputBytes = options.maxOutputBytes;
    require(target.matches("unix:.+|[^/\\s]+"), "the address must be HOST:PORT, https://HOST:PORT or unix:PATH");
    require(token.matches("[ -~]*"), "the token must be printable ASCII");
    require(
        token.isEmpty() || secure || LOCAL.matcher(target).matches() || options.allowInsecureToken,
        "the token would travel in clear: use https://, or set allowInsecureToken");
    require(timeout.compareTo(Duration.ZERO) > 0 && maxOutputBytes > 0, "timeout and maxOutputBytes must be positive");

    boolean unix = target.startsWith("unix:");
    String uri =
        unix ? Path.of(target.substring(5)).toUri().toString().replaceFirst("file:", "unix:") : "dns:///" + target;
    var builder =
        Grpc.newChannelBuilder(
            uri.replace("[", "%5B").replace("]", "%5D"), secure ? tls(options) : InsecureChannelCredentials.create());
    if (unix) {
      builder.overrideAuthority("localhost");
    }
    builder.maxInboundMessageSize(Integer.MAX_VALUE);
    channel = builder.intercept(new Headers(token, options.traceparent)).build();
  }

  /** Connects as $PATHWARDEN_SERVER and $PATHWARDEN_TOKEN say. */
  public static Client connect() {
    return connect(new ClientOptions());
  }

  /** Checks the options. The connection is made by the first call. */
  public static Client connect(ClientOptions options) {
    return new Client(options);
  }

  /** Starts a task, for try-with-resources. */
  public Task startTask(String agentId) {
    return startTask(agentId, new TaskOptions());
  }

  /** Starts a task, for try-with-resources. */
  public Task startTask(String agentId, TaskOptions options) {
    return new Task(this, agentId, options);
  }

  /** A raw Pipeline stream: one reply for each request, in order. It has no deadline and never fails open. */
  public StreamObserver<PipelineRequest> pipeline(StreamObserver<PipelineResponse> replies) {
    return DecisionServiceGrpc.newStub(channel).pipeline(replies);
  }

  /** For the stubs in {@code io.pathwarden.v1}. Its calls carry the token and the trace context. */
  public Channel channel() {
    return channel;
  }

  @Override
  public void close() {
    channel.shutdown();
  }

  <T> T invoke(Duration limit, Function<DecisionServiceBlockingStub, T> call) {
    var stub = DecisionServiceGrpc.newBlockingStub(channel);
    try {
      T reply = call.apply(stub.withDeadlineAfter(TimeUnit.NANOSECONDS.convert(limit), TimeUnit.NANOSECONDS));
      unproven = false;
      return reply;
    } catch (StatusRuntimeException error) {
      // A caller that has given up, or has closed this client, is no outage.
      var deadline = Context.current().getDeadline();
      if (channel.isShutdown() || deadline != null && deadline.isExpired()) {
        throw new UndecidedException(Status.CANCELLED.withDescription(error.getMessage()));
      }
      if (error.getStatus().getCode() == Status.Code.UNAVAILABLE) {
        // gRPC would wait up to two minutes before it looked for the service again.
        channel.resetConnectBackoff();
      }
      throw new UndecidedException(error.getStatus(), !unproven);
    }
  }

  private static void require(boolean holds, String otherwise) {
    if (!holds) {
      throw new IllegalArgumentException(otherwise);
    }
  }

  private static ChannelCredentials tls(ClientOptions options) {
    var tls = TlsChannelCredentials.newBuilder();
    try {
      if (options.caCert != null) {
        tls.trustManager(options.caCert.toFile());
      }
      if (options.clientCert != null) {
        tls.keyManager(options.clientCert.toFile(), options.clientKey.toFile());
      }
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
    return tls.build();
  }

  private static final class Headers implements ClientInterceptor {
    private final String token;
    private final Supplier<String> traceparent;

    Headers(String token, Supplier<String> traceparent) {
      this.token = token;
      this.traceparent = traceparent;
    }

    @Override
    public <Q, R> ClientCall<Q, R> interceptCall(MethodDescriptor<Q, R> method, CallOptions options, Channel next) {
      var headers = new Metadata();
      if (!token.isEmpty()) {
        headers.put(Metadata.Key.of("authorization", Metadata.ASCII_STRING_MARSHALLER), "Bearer " + token);
      }
      String parent = traceparent.get();
      if (parent != null && TRACEPARENT.matcher(parent).matches()) {
        headers.put(Metadata.Key.of("traceparent", Metadata.ASCII_STRING_MARSHALLER), parent);
      }
      return MetadataUtils.newAttachHeadersInterceptor(headers).interceptCall(method, options, next);
    }
  }
}
