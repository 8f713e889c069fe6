package io.pathwarden.client;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import io.grpc.Context;
import io.grpc.Status;
import io.pathwarden.v1.Action;
import io.pathwarden.v1.ApprovalState;
import io.pathwarden.v1.AwaitApprovalRequest;
import io.pathwarden.v1.Behavior;
import io.pathwarden.v1.Dialect;
import io.pathwarden.v1.EndTaskRequest;
import io.pathwarden.v1.EvalContext;
import io.pathwarden.v1.EvalResult;
import io.pathwarden.v1.EvaluateRequest;
import io.pathwarden.v1.EvaluateResponse;
import io.pathwarden.v1.Event;
import io.pathwarden.v1.RecordRequest;
import io.pathwarden.v1.ReleaseRequest;
import io.pathwarden.v1.StepType;
import io.pathwarden.v1.Verb;
import java.nio.charset.StandardCharsets;
import java.time.Duration;
import java.util.ArrayDeque;
import java.util.Deque;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.UUID;
import java.util.function.Supplier;

/** A run of steps that are judged together. It is safe for several threads, and closing ends it. */
public final class Task implements AutoCloseable {
  private static final long[] RETRY_PAUSES_MS = {100, 400, 1500};
  private static final Duration RELEASE_TIMEOUT = Duration.ofSeconds(2);
  private static final int MAX_DEPTH = 64;
  private static final int MAX_BACKLOG_BYTES = 16_000_000;
  private static final Set<Status.Code> REFUSALS =
      Set.of(Status.Code.INVALID_ARGUMENT, Status.Code.RESOURCE_EXHAUSTED, Status.Code.PERMISSION_DENIED);
  // Ends the action id of a current step that ran undecided. A lost reply may have spent the plain id on an attempt.
  private static final String UNDECIDED = ".undecided";

  private final Client client;
  private final String agentId;
  private final String id;
  private final EvalContext context;
  private final Task ancestor;
  private final Dialect dialect;
  // What has happened and is not yet recorded, oldest first. Its lock also guards the fields below.
  private final Deque<Behavior> backlog = new ArrayDeque<>();
  private long backlogBytes;
  private int running;
  private boolean ended;

  /** A step that may run: its call, and the step as it is to be recorded. */
  private record Admitted(Call call, Behavior step) {}

  Task(Client client, String agentId, TaskOptions options) {
    this.client = client;
    this.agentId = agentId;
    id = options.id == null ? UUID.randomUUID().toString() : options.id;
    context = options.context.build();
    boolean follows = options.parent != null && options.dialect == Dialect.DIALECT_UNSPECIFIED;
    dialect = follows ? options.parent.dialect : options.dialect;
    var start = Behavior.newBuilder().setStepType(StepType.STEP_TYPE_TASK_START).setStepName("task");
    if (options.parent != null) {
      var lineage = Map.of("parent_agent_id", options.parent.agentId, "parent_task_id", options.parent.id);
      start.setMetaJson(Json.part("meta", lineage));
    } else if (options.inherit) {
      throw new UndecidedException(Status.INVALID_ARGUMENT.withDescription("inherit: needs a parent"));
    }
    ancestor = options.inherit ? options.parent : null;
    owe(own(start.setInherit(options.inherit)).build());
    try {
      catchUp(!client.failOpen);
    } catch (UndecidedException error) {
      if (!failsOpen(error)) {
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
      // It may have had effects.
      var error = Map.of("type", failure.getClass().getName(), "message", String.valueOf(failure.getMessage()));
      attempt(() -> complete(admitted, Map.of("error", error), Object.class, true));
      throw failure;
    }
    return regardless(() -> complete(admitted, value, type, false));
  }

  /** Judges and records the answer for the user. Returns the warnings, or throws as guard does. */
  public List<Reason> checkResponse(String text) {
    Step step =
        Step.of("final_response", Map.of("response", text)).type(StepType.STEP_TYPE_MESSAGE).verb(Verb.VERB_POST);
    Admitted admitted = admit(step.with(step.behavior.toBuilder().setEvent(Event.EVENT_FINAL_RESPONSE)));
    regardless(() -> complete(admitted, Map.of(), Object.class, false));
    return admitted.call.warnings();
  }

  /** Refuses later steps, and has the service forget the task once none is running. */
  @Override
  public void close() {
    boolean due;
    synchronized (backlog) {
      // Otherwise the last running step does it: subtasks must get those steps first.
      due = !ended && running == 0;
      ended = true;
    }
    if (due) {
      regardless(this::forget);
    }
  }

  private Void forget() {
    var request = EndTaskRequest.newBuilder().setAgentId(agentId).setTaskId(id).build();
    try {
      catchUp(false);
      if (dialect == Dialect.DIALECT_CURRENT) {
        var end = own(Behavior.newBuilder().setStepType(StepType.STEP_TYPE_TASK_END).setStepName("task"));
        // The task must be forgotten even if this fails, or its id stays taken.
        attempt(() -> record(end.build(), false));
      }
      client.invoke(client.timeout, stub -> stub.endTask(request));
    } catch (UndecidedException error) {
      // The service sweeps a task that nobody ends.
      if (!error.isOutage()) {
        throw error;
      }
    }
    return null;
  }

  private Behavior.Builder own(Behavior.Builder step) {
    return step.setAgentId(agentId).setTaskId(id).setActionId(UUID.randomUUID().toString()).setDialect(dialect);
  }

  // The service has forgotten an ended task, and would judge the step against no history.
  private void requireLive() {
    synchronized (backlog) {
      if (ended) {
        throw new UndecidedException(Status.FAILED_PRECONDITION.withDescription("the task has ended"));
      }
    }
  }

  private void leave() {
    boolean due;
    synchronized (backlog) {
      due = --running == 0 && ended;
    }
    if (due) {
      attempt(this::forget);
    }
  }

  private boolean failsOpen(UndecidedException error) {
    synchronized (backlog) {
      return client.failOpen && error.isOutage() && backlogBytes < MAX_BACKLOG_BYTES;
    }
  }

  private void owe(Behavior step) {
    synchronized (backlog) {
      backlog.add(step);
      backlogBytes += step.getSerializedSize();
    }
  }

  /** Strikes off the step that was just recorded, and returns the next, or null. */
  private Behavior nextOwed(Behavior recorded) {
    synchronized (backlog) {
      if (recorded != null && backlog.peek() == recorded) {
        backlogBytes -= backlog.remove().getSerializedSize();
      }
      return backlog.peek();
    }
  }

  /** Records the backlog, after that of the tasks which this one inherits from. */
  private void catchUp(boolean patient) {
    if (ancestor != null) {
      ancestor.catchUp(patient);
    }
    for (Behavior step = nextOwed(null); step != null; step = nextOwed(step)) {
      deliver(step, patient);
    }
  }

  private Admitted admit(Step asked) {
    requireLive();
    Behavior.Builder step = own(asked.behavior.toBuilder());
    EvalResult result = null;
    try {
      result = decide(step.build(), asked.approvalWait);
      if (result != null && result.hasObligation()) {
        var obligation = result.getObligation();
        String name = obligation.getStepName();
        if (!name.equals(step.getStepName()) && asked.redirects.get(name) == null) {
          String why = "redirects the call to " + name + ", which is not among the step's redirects";
          throw new BlockedException(List.of(new Reason(obligation.getPolicy(), why, "critical", Map.of())), null, 0);
        }
        var changed = Json.unround(Json.object(step.getInputJson()), Json.object(obligation.getInputJson()));
        step.setStepName(name).setInputJson(changed.toString());
      }
      List<Reason> warnings = result == null ? List.of() : Reason.allOf(result);
      var call = new Call(step.getStepName(), Json.map(step.getInputJson()), warnings, result != null);
      synchronized (backlog) {
        requireLive();
        running++;
      }
      if (result == null && dialect == Dialect.DIALECT_CURRENT) {
        step.setActionId(step.getActionId() + UNDECIDED);
      }
      return new Admitted(call, step.build());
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
    Supplier<EvaluateResponse> evaluate = () -> client.invoke(client.timeout, stub -> stub.evaluate(request.build()));
    EvaluateResponse reply;
    try {
      catchUp(false);
      reply = evaluate.get();
    } catch (UndecidedException error) {
      if (failsOpen(error)) {
        return null;
      }
      throw error;
    }
    // From here on nothing fails open: the step is known to be blocked.
    EvalResult result = reply.getResult();
    boolean pending = result.getApproval().getState() == ApprovalState.APPROVAL_STATE_PENDING;
    if (!passes(result) && pending && wait.compareTo(Duration.ZERO) > 0) {
      result = awaitApproval(result, wait);
      if (result.getApproval().getState() == ApprovalState.APPROVAL_STATE_APPROVED) {
        reply = evaluate.get();
        result = reply.getResult();
      }
    }
    if (!passes(result)) {
      var approval = result.hasApproval() ? result.getApproval() : null;
      throw new BlockedException(Reason.allOf(result), approval, reply.getRecordedStep());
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

  /** Records the result, and returns what may be passed on. Each admitted step comes here once. */
  private <T> T complete(Admitted admitted, Object value, Class<T> type, boolean failed) {
    try {
      return recordResult(admitted, value, type, failed);
    } catch (RuntimeException | StackOverflowError error) {
      throw new WithheldException(error);
    } finally {
      leave();
    }
  }

  private <T> T recordResult(Admitted admitted, Object value, Class<T> type, boolean failed) {
    boolean decided = admitted.call.decided();
    JsonElement plain;
    JsonObject output;
    Behavior step;
    try {
      Json.View view = Json.view(value);
      plain = view.tree();
      var wrapped = new JsonObject();
      wrapped.add("result", plain);
      output = plain instanceof JsonObject object ? object : wrapped;
      String text = Json.fit(output, client.maxOutputBytes, MAX_DEPTH);
      step = Endings.settle(admitted.step, output, failed);
      step = withOutput(step, text, view.whole() && text.equals(output.toString()));
    } catch (RuntimeException | Error error) {
      // The result has no JSON form, but the step must still count.
      attempt(() -> report(withOutput(Endings.settle(admitted.step, null, failed), "{}", false), decided));
      throw error;
    }
    String text = "";
    try {
      text = report(step, decided);
    } catch (UndecidedException error) {
      if (decided || !error.isOutage()) {
        throw error;
      }
    }
    if (text.isEmpty()) {
      return type.isInstance(value) ? type.cast(value) : Json.GSON.fromJson(plain, type);
    }
    JsonObject redacted = Json.unround(output, Json.object(text)).getAsJsonObject();
    JsonElement result = plain.isJsonObject() ? redacted : redacted.get("result");
    if (type == byte[].class) {
      return type.cast(result.getAsString().getBytes(StandardCharsets.UTF_8));
    }
    return Json.GSON.fromJson(result, type);
  }

  /** Records a step that ran, or leaves it in the backlog. Returns its redacted output, or "". */
  private String report(Behavior step, boolean decided) {
    try {
      catchUp(decided);
      return deliver(step, decided);
    } catch (RuntimeException error) {
      // One that the service will never take stays held, which counts too.
      if (!(decided && error instanceof UndecidedException refused && REFUSALS.contains(refused.code()))) {
        owe(step);
      }
      throw error;
    }
  }

  /** Cuts the output until the service takes it. */
  private String deliver(Behavior step, boolean patient) {
    for (int depth = MAX_DEPTH; ; ) {
      try {
        return record(step, patient);
      } catch (UndecidedException error) {
        String text = step.getOutputJson();
        boolean limit = error.code() == Status.Code.RESOURCE_EXHAUSTED;
        if (!limit && error.code() != Status.Code.INVALID_ARGUMENT || text.isEmpty()) {
          throw error;
        }
        JsonObject rest = Json.object(text);
        Endings.of(step).keySet().forEach(rest::remove);
        if (rest.isEmpty()) {
          throw error;
        }
        int size = limit ? Json.size(rest.toString()) / 2 : 0;
        if (error.getMessage().contains("--max-json-depth") && depth > 1) {
          size = client.maxOutputBytes;
          depth /= 2;
        }
        step = withOutput(step, Json.fit(rest, size, depth), false);
      }
    }
  }

  private static Behavior withOutput(Behavior step, String text, boolean whole) {
    var changed = step.toBuilder().setOutputJson(text);
    JsonObject ending = Endings.of(step);
    if (!ending.isEmpty()) {
      JsonObject output = Json.object(text);
      output.asMap().putAll(ending.asMap());
      changed.setOutputJson(output.toString());
    }
    if (!whole) {
      JsonObject meta = Json.object(step.getMetaJson().isEmpty() ? "{}" : step.getMetaJson());
      meta.addProperty("output_truncated", true);
      changed.setMetaJson(meta.toString());
    }
    return changed.build();
  }

  private String record(Behavior step, boolean patient) {
    var request = RecordRequest.newBuilder().setStep(step).setContext(context).build();
    for (int attempt = 0; ; attempt++) {
      try {
        if (step.getActionId().endsWith(UNDECIDED)) {
          String asked = step.getActionId().replace(UNDECIDED, "");
          var held = ReleaseRequest.newBuilder().setAgentId(agentId).setTaskId(id).setActionId(asked).build();
          client.invoke(client.timeout, stub -> stub.release(held));
        }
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
