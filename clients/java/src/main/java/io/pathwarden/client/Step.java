package io.pathwarden.client;

import io.pathwarden.v1.Behavior;
import io.pathwarden.v1.StepType;
import io.pathwarden.v1.Verb;
import java.time.Duration;
import java.util.HashMap;
import java.util.Map;
import java.util.function.Function;

/** What an agent is about to do. Each method returns a changed copy. */
public final class Step {
  final Behavior behavior;
  final Duration approvalWait;
  final Map<String, Function<Call, ?>> redirects;

  private Step(Behavior.Builder behavior, Duration approvalWait, Map<String, Function<Call, ?>> redirects) {
    this.behavior = behavior.build();
    this.approvalWait = approvalWait;
    this.redirects = redirects;
  }

  /** A tool call, which the service's inventory classifies unless it is given a type. */
  public static Step of(String name, Map<String, ?> input) {
    var behavior = Behavior.newBuilder().setStepType(StepType.STEP_TYPE_UNKNOWN).setStepName(name);
    behavior.setInputJson(Json.part("input", input == null ? Map.of() : input));
    return new Step(behavior, Duration.ZERO, Map.of());
  }

  public Step type(StepType type) {
    return with(behavior.toBuilder().setStepType(type));
  }

  public Step verb(Verb verb) {
    return with(behavior.toBuilder().setVerb(verb));
  }

  public Step properties(Map<String, ?> properties) {
    return with(behavior.toBuilder().setPropertiesJson(Json.part("properties", properties)));
  }

  public Step meta(Map<String, ?> meta) {
    return with(behavior.toBuilder().setMetaJson(Json.part("meta", meta)));
  }

  /** How long to wait for an approval, if one is needed. */
  public Step approvalWait(Duration wait) {
    return new Step(behavior.toBuilder(), wait, redirects);
  }

  /** A tool that a policy may put in this one's place. A redirect to any other is a block. */
  public Step redirect(String name, Function<Call, ?> tool) {
    var all = new HashMap<>(redirects);
    all.put(name, tool);
    return new Step(behavior.toBuilder(), approvalWait, all);
  }

  Step with(Behavior.Builder changed) {
    return new Step(changed, approvalWait, redirects);
  }
}
