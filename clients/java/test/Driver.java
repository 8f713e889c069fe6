import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import com.google.gson.ToNumberPolicy;
import io.grpc.stub.StreamObserver;
import io.pathwarden.client.BlockedException;
import io.pathwarden.client.Call;
import io.pathwarden.client.Client;
import io.pathwarden.client.ClientOptions;
import io.pathwarden.client.Reason;
import io.pathwarden.client.Step;
import io.pathwarden.client.Task;
import io.pathwarden.client.TaskOptions;
import io.pathwarden.client.UndecidedException;
import io.pathwarden.client.WithheldException;
import io.pathwarden.v1.Approval;
import io.pathwarden.v1.Behavior;
import io.pathwarden.v1.Dialect;
import io.pathwarden.v1.PipelineRequest;
import io.pathwarden.v1.PipelineResponse;
import io.pathwarden.v1.StepType;
import io.pathwarden.v1.Verb;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.ConcurrentHashMap;

/** Does what ../../scenarios/run.py tells it, which describes the messages. */
public final class Driver {
  private static final Gson GSON =
      new GsonBuilder().serializeNulls().setObjectToNumberStrategy(ToNumberPolicy.BIG_DECIMAL).create();
  private static final Map<String, Task> TASKS = new ConcurrentHashMap<>();
  private static final Map<String, CompletableFuture<Order>> TOOLS = new ConcurrentHashMap<>();
  private static volatile Client client;

  private static final class Order {
    String id, op, task, text, fails, address, token, caCert, clientCert, clientKey, traceparent, name;
    String parent = "", type = "step.unknown", verb = "UNSPECIFIED", dialect = "unspecified";
    boolean failOpen, inherit, cyclic;
    double timeout, approvalWait;
    Map<String, Object> input = Map.of(), properties, meta, metadata;
    List<String> redirects = List.of();
    List<Order> calls;
    Object returns;
  }

  public static void main(String[] args) {
    new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8))
        .lines()
        .map(line -> GSON.fromJson(line, Order.class))
        .forEach(
            order -> {
              if (TOOLS.containsKey(order.id)) {
                TOOLS.get(order.id).complete(order);
              } else {
                new Thread(() -> say(order.id, outcome(order))).start();
              }
            });
  }

  private static synchronized void say(String id, Map<String, ?> message) {
    var all = new HashMap<String, Object>(message);
    all.put("id", id);
    System.out.writeBytes((GSON.toJson(all) + "\n").getBytes(StandardCharsets.UTF_8));
    System.out.flush();
  }

  private static List<String> policies(List<Reason> reasons) {
    return reasons.stream().map(Reason::policy).toList();
  }

  private static Map<String, ?> plain(Reason reason) {
    var all = new HashMap<String, Object>(Map.of("policy", reason.policy(), "severity", reason.severity()));
    all.put("details", reason.details());
    var from = reason.provenance();
    if (from != null) {
      all.put("provenance", Map.of("ruleType", from.getRuleType(), "manifestName", from.getManifestName()));
    }
    return all;
  }

  private static Duration seconds(double count) {
    return Duration.ofMillis((long) (count * 1000));
  }

  private static Object meaning(Object value) {
    return switch (value instanceof String name ? name : "") {
      case "$nan" -> Double.NaN;
      case "$bytes" -> "na\u00efve".getBytes(StandardCharsets.UTF_8);
      case "$binary" -> new byte[] {-1};
      case "$opaque" -> new Object() {};
      default -> value;
    };
  }

  /** Of an anonymous class, which Gson by itself would write as null. */
  @SuppressWarnings("serial")
  private static Map<String, Object> meanings(Map<?, ?> members) {
    var all = new HashMap<String, Object>() {};
    members.forEach((key, value) -> all.put((String) key, meaning(value)));
    return all;
  }

  private static Object tool(String id, String function, Call call) {
    TOOLS.put(id, new CompletableFuture<>());
    var ran = Map.of("function", function, "name", call.name(), "input", call.input(),
        "warnings", policies(call.warnings()), "decided", call.decided());
    say(id, Map.of("ran", ran));
    Order answer = TOOLS.get(id).join();
    if (answer.fails != null) {
      // An interrupted thread must still get its failure recorded.
      Thread.currentThread().interrupt();
      throw new IllegalStateException(answer.fails);
    }
    var cycle = new ArrayList<Object>();
    cycle.add(cycle);
    return answer.cyclic ? cycle : answer.returns instanceof Map<?, ?> members ? meanings(members) : answer.returns;
  }

  private static void connect(Order order) {
    var options = new ClientOptions().address(order.address).token(order.token).failOpen(order.failOpen);
    if (order.caCert != null) {
      options.caCert(Path.of(order.caCert));
    }
    if (order.clientCert != null) {
      options.clientCert(Path.of(order.clientCert), Path.of(order.clientKey));
    }
    Client next = Client.connect(options.timeout(seconds(order.timeout)).traceparent(() -> order.traceparent));
    if (client != null) {
      client.close();
    }
    client = next;
  }

  private static Object guard(Order order) {
    Step step = Step.of(order.name, meanings(order.input)).properties(order.properties).meta(order.meta)
        .approvalWait(seconds(order.approvalWait))
        .type(StepType.valueOf(order.type.replace("step.", "STEP_TYPE_").toUpperCase(Locale.ROOT)))
        .verb(Verb.valueOf("VERB_" + order.verb));
    for (String name : order.redirects) {
      step = step.redirect(name, call -> tool(order.id, name, call));
    }
    Object result = TASKS.get(order.task).guard(step, call -> tool(order.id, order.name, call));
    return result instanceof Map<?, ?> members ? new HashMap<>(members) : result;
  }

  private static List<String> pipeline(Order order) {
    var replies = new ArrayList<String>();
    var done = new CompletableFuture<List<String>>();
    var requests = client.pipeline(new StreamObserver<PipelineResponse>() {
      @Override
      public void onNext(PipelineResponse reply) {
        String said = reply.hasEvaluate() ? reply.getEvaluate().getResult().getAction().name() : "ok";
        replies.add(reply.getId() + " " + (reply.hasError() ? "error" : said));
      }

      @Override
      public void onError(Throwable error) {
        done.completeExceptionally(error);
      }

      @Override
      public void onCompleted() {
        done.complete(replies);
      }
    });
    for (Order call : order.calls) {
      var step = Behavior.newBuilder().setAgentId("desk").setTaskId(order.task).setStepName(call.name)
          .setStepType(StepType.STEP_TYPE_UNKNOWN);
      var request = PipelineRequest.newBuilder().setId(call.op);
      if (call.op.equals("record")) {
        request.getRecordBuilder().setStep(step);
      } else {
        request.getEvaluateBuilder().setIntended(step);
      }
      requests.onNext(request.build());
    }
    requests.onCompleted();
    return done.join();
  }

  private static Object perform(Order order) {
    var options = new TaskOptions().id(order.task).parent(TASKS.get(order.parent)).inherit(order.inherit);
    options.metadata(order.metadata).dialect(Dialect.valueOf("DIALECT_" + order.dialect.toUpperCase(Locale.ROOT)));
    switch (order.op) {
      case "connect" -> connect(order);
      case "start" -> TASKS.put(order.task, client.startTask("desk", options));
      case "crash" -> {
        try (Task task = client.startTask("desk", options)) {
          throw new IllegalStateException("crashed in " + task.id());
        }
      }
      case "guard" -> {
        return guard(order);
      }
      case "respond" -> {
        return policies(TASKS.get(order.task).checkResponse(order.text));
      }
      case "pipeline" -> {
        return pipeline(order);
      }
      default -> TASKS.get(order.task).close();
    }
    return null;
  }

  private static Map<String, ?> outcome(Order order) {
    try {
      var done = new HashMap<String, Object>(Map.of("outcome", "ok"));
      done.put("result", perform(order));
      return done;
    } catch (BlockedException blocked) {
      String approval = blocked.approval().orElse(Approval.getDefaultInstance()).getState().name();
      var reasons = blocked.reasons().stream().map(Driver::plain).toList();
      return Map.of("outcome", "blocked", "reasons", reasons, "approval", approval,
          "recordedStep", blocked.recordedStep());
    } catch (UndecidedException undecided) {
      return Map.of("outcome", "undecided", "code", undecided.code().value(), "message", undecided.getMessage());
    } catch (RuntimeException error) {
      return Map.of("outcome", error instanceof WithheldException ? "withheld" : "failed", "message", error.toString());
    }
  }
}
