package io.pathwarden.client;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import com.google.gson.JsonParser;
import io.grpc.Context;
import io.grpc.Status;
import io.pathwarden.v1.Action;
import io.pathwarden.v1.ApprovalState;
import io.pathwarden.v1.AwaitApprovalRequest;
import io.pathwarden.v1.Behavior;
import io.pathwarden.v1.EndTaskRequest;
import io.pathwarden.v1.EvalContext;
import io.pathwarden.v1.EvalResult;
import io.pathwarden.v1.EvaluateRequest;
import io.pathwarden.v1.Event;
import io.pathwarden.v1.RecordRequest;
import io.pathwarden.v1.ReleaseRequest;
import io.pathwarden.v1.StepType;
import io.pathwarden.v1.Verb;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.UUID;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.function.Supplier;

/** A run of steps that are judged together. It is safe for several threads, and closing ends it. */
public final class Task implements AutoCloseable {
  private static final long[] RETRY_PAUSES_MS = {100, 400, 1500};
  private static final Duration RELEASE_TIMEOUT = Duration.ofSeconds(2);
  private static final int MAX_DEPTH = 64;

  private final Client client;
  private final String agentId;
  private final String id;
  private final EvalContext context;
  private final AtomicBoolean ended = new AtomicBoolean();
  private volatile Behavior unrecordedStart;

  /** A step that may run: its call, and the step as it is to be recorded. */
  private record Admitted(Call call, Behavior.Builder step) {}

  Task(Client client, String agentId, TaskOptions options) {
    this.client = client;
    this.agentId = agentId;
    id = options.id == null ? UUID.randomUUID().toString() : options.id;
    context = options.context.build();
    var start = Behavior.newBuilder().setStepType(StepType.STEP_TYPE_TASK_START).setStepName("task");
    if (options.parent != null) {
      var lineage = Map.of("parent_agent_id", options.parent.agentId, "parent_task_id", options.parent.id);
      start.setMetaJson(Json.part("meta", lineage));
    } else if (options.inherit) {
      throw new UndecidedException(Status.INVALID_ARGUMENT.withDescription("inherit: needs a parent"));
    }
    unrecordedStart = own(start.setInherit(options.inherit)).build();
    try {
      ensureStarted();
    } catch (UndecidedException error) {
      if (!(client.failOpen && error.isOutage())) {
        throw error;
      }
    }
  }

  public String id() {
    return id;
  }

  /** As {@link #guard(Step, Class, Tool)}. A redacted result comes back as maps, lists and scalars. */
  public <E extends Exception> Object guard(Step step, Tool<Object, E> tool) throws E {
    return guard(step, Object.class, tool);
  }

  /**
   * Holds the step, runs the tool, and records its result or its failure.
   *
   * @return the result or, if a policy redacts it, the redacted one as a {@code type}
   * @throws BlockedException if the step must not run
   * @throws UndecidedException if there is no decision
   * @throws WithheldException if the tool ran, and its result could not be recorded
   */
  public <T, E extends Exception> T guard(Step step, Class<T> type, Tool<? extends T, E> tool) throws E {
    Admitted admitted = admit(step);
    Call call = admitted.call;
    Object value;
    try {
      boolean redirected = !call.name().equals(step.behavior.getStepName());
      value = redirected ? step.redirects.get(call.name()).apply(call) : tool.run(call);
    } catch (Throwable failure) {
      // It may have had effects. If it cannot be recorded it stays held, which counts too.
      var error = Map.of("type", failure.getClass().getName(), "message", String.valueOf(failure.getMessage()));
      attempt(() -> complete(admitted, Map.of("error", error), Object.class));
      throw failure;
    }
    return regardless(() -> complete(admitted, value, type));
  }

  /** Judges and records the answer for the user. Returns the warnings, or throws as guard does. */
  public List<Reason> checkResponse(String text) {
    Step step =
        Step.of("final_response", Map.of("response", text)).type(StepType.STEP_TYPE_MESSAGE).verb(Verb.VERB_POST);
    Admitted admitted = admit(step.with(step.behavior.toBuilder().setEvent(Event.EVENT_FINAL_RESPONSE)));
    regardless(() -> complete(admitted, Map.of(), Object.class));
    return admitted.call.warnings();
  }

  /** Has the service forget the task. Later steps are refused. */
  @Override
  public void close() {
    if (ended.getAndSet(true)) {
      return;
    }
    var request = EndTaskRequest.newBuilder().setAgentId(agentId).setTaskId(id).build();
    try {
      regardless(() -> client.invoke(client.timeout, stub -> stub.endTask(request)));
    } catch (UndecidedException error) {
      // The service sweeps a task that nobody ends.
      if (!error.isOutage()) {
        throw error;
      }
    }
  }

  private Behavior.Builder own(Behavior.Builder step) {
    return step.setAgentId(agentId).setTaskId(id).setActionId(UUID.randomUUID().toString());
  }

  // The service has forgotten an ended task, and would judge the step against no history.
  private void requireLive() {
    if (ended.get()) {
      throw new UndecidedException(Status.FAILED_PRECONDITION.withDescription("the task has ended"));
    }
  }

  // A start that an outage swallowed is made up for, so that a subtask still inherits.
  private void ensureStarted() {
    Behavior start = unrecordedStart;
    if (start != null) {
      record(start, !client.failOpen);
      unrecordedStart = null;
    }
  }

  private Admitted admit(Step asked) {
    requireLive();
    Behavior.Builder step = own(asked.behavior.toBuilder());
    EvalResult result = null;
    try {
      result = decide(step.build(), asked.approvalWait);
      requireLive();
      if (result != null && result.hasObligation()) {
        var obligation = result.getObligation();
        String name = obligation.getStepName();
        if (!name.equals(step.getStepName()) && asked.redirects.get(name) == null) {
          String why = "redirects the call to " + name + ", which is not among the step's redirects";
          throw new BlockedException(List.of(new Reason(obligation.getPolicy(), why, "critical", Map.of())), null);
        }
        step.setStepName(name).setInputJson(obligation.getInputJson());
      }
      List<Reason> warnings = result == null ? List.of() : Reason.allOf(result);
      return new Admitted(new Call(step.getStepName(), Json.map(step.getInputJson()), warnings, result != null), step);
    } catch (RuntimeException error) {
      // The step may be held although it will not run, as when the reply was lost.
      if (result != null || !(error instanceof BlockedException)) {
        var held = ReleaseRequest.newBuilder().setAgentId(agentId).setTaskId(id).setActionId(step.getActionId());
        attempt(() -> client.invoke(RELEASE_TIMEOUT, stub -> stub.release(held.build())));
      }
      throw error;
    }
  }

  /** The decision that lets the step pass, or null to fail open. */
  private EvalResult decide(Behavior intended, Duration wait) {
    var request = EvaluateRequest.newBuilder().setIntended(intended).setContext(context);
    request.setHold(true).setViolationsOnly(true).setAcceptsObligations(true);
    Supplier<EvalResult> evaluate =
        () -> client.invoke(client.timeout, stub -> stub.evaluate(request.build())).getResult();
    EvalResult result;
    try {
      ensureStarted();
      result = evaluate.get();
    } catch (UndecidedException error) {
      if (client.failOpen && error.isOutage()) {
        return null;
      }
      throw error;
    }
    // From here on nothing fails open: the step is known to be blocked.
    boolean pending = result.getApproval().getState() == ApprovalState.APPROVAL_STATE_PENDING;
    if (!passes(result) && pending && wait.compareTo(Duration.ZERO) > 0) {
      result = awaitApproval(result, wait);
      if (result.getApproval().getState() == ApprovalState.APPROVAL_STATE_APPROVED) {
        result = evaluate.get();
      }
    }
    if (!passes(result)) {
      throw new BlockedException(Reason.allOf(result), result.hasApproval() ? result.getApproval() : null);
    }
    return result;
  }

  private EvalResult awaitApproval(EvalResult blocked, Duration wait) {
    var request = AwaitApprovalRequest.newBuilder().setAgentId(agentId).setApprovalId(blocked.getApproval().getId());
    try {
      var settled = client.invoke(wait, stub -> stub.awaitApproval(request.build()));
      return blocked.toBuilder().setApproval(settled.getApproval()).build();
    } catch (UndecidedException stillPending) {
      return blocked;
    }
  }

  private static boolean passes(EvalResult result) {
    Action action = result.getAction();
    return (action == Action.ACTION_ALLOW || action == Action.ACTION_WARN) && !result.getBlocked();
  }

  /** Records the result, and returns what may be passed on. */
  private <T> T complete(Admitted admitted, Object value, Class<T> type) {
    JsonElement plain = null;
    String redacted = "";
    try {
      plain = Json.tree(value);
      var wrapped = new JsonObject();
      wrapped.add("result", plain);
      redacted = recordOutput(admitted, plain instanceof JsonObject object ? object : wrapped);
    } catch (RuntimeException error) {
      // The result has no JSON form that the service can read, but the step must still count.
      if (!(error instanceof UndecidedException refused) || refused.code() == Status.Code.INVALID_ARGUMENT) {
        attempt(() -> recordOutput(admitted, null));
        throw new WithheldException(error);
      }
      if (admitted.call.decided() || !refused.isOutage()) {
        throw new WithheldException(error);
      }
    }
    try {
      if (redacted.isEmpty()) {
        return type.isInstance(value) ? type.cast(value) : Json.GSON.fromJson(plain, type);
      }
      JsonObject output = JsonParser.parseString(redacted).getAsJsonObject();
      return Json.GSON.fromJson(plain.isJsonObject() ? output : output.get("result"), type);
    } catch (RuntimeException doesNotFit) {
      throw new WithheldException(doesNotFit);
    }
  }

  /** Cuts the output until the service takes it. Returns its redacted form, or "". */
  private String recordOutput(Admitted admitted, JsonObject output) {
    Behavior.Builder step = admitted.step;
    String whole = String.valueOf(output);
    int size = client.maxOutputBytes;
    int depth = MAX_DEPTH;
    while (true) {
      String text = output == null ? "{}" : Json.fit(output, size, depth);
      if (!text.equals(whole)) {
        var meta = Json.map(step.getMetaJson().isEmpty() ? "{}" : step.getMetaJson());
        meta.put("output_truncated", true);
        step.setMetaJson(Json.part("meta", meta));
      }
      try {
        return record(step.setOutputJson(text).build(), admitted.call.decided());
      } catch (UndecidedException error) {
        if (error.code() != Status.Code.RESOURCE_EXHAUSTED || text.equals("{}")) {
          throw error;
        }
        if (error.getMessage().contains("--max-json-depth") && depth > 1) {
          depth /= 2;
        } else {
          size = Json.size(text) / 2;
        }
      }
    }
  }

  private String record(Behavior step, boolean patient) {
    var request = RecordRequest.newBuilder().setStep(step).setContext(context).build();
    for (int attempt = 0; ; attempt++) {
      try {
        return client.invoke(client.timeout, stub -> stub.record(request)).getOutputJson();
      } catch (UndecidedException error) {
        if (!error.isOutage() || !patient || attempt == RETRY_PAUSES_MS.length) {
          throw error;
        }
        try {
          Thread.sleep(RETRY_PAUSES_MS[attempt]);
        } catch (InterruptedException interrupted) {
          Thread.currentThread().interrupt();
          throw error;
        }
      }
    }
  }

  /** Does what is owed to the service even if the thread was interrupted or its gRPC context cancelled. */
  private static <T> T regardless(Supplier<T> action) {
    boolean interrupted = Thread.interrupted();
    Context detached = Context.current().fork();
    Context previous = detached.attach();
    try {
      return action.get();
    } finally {
      detached.detach(previous);
      if (interrupted) {
        Thread.currentThread().interrupt();
      }
    }
  }

  private static void attempt(Supplier<?> action) {
    try {
      regardless(action);
    } catch (PathwardenException ignored) {
      // The error that led here matters more.
    }
  }
}
