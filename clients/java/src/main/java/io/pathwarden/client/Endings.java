package io.pathwarden.client;

import com.google.gson.JsonElement;
import com.google.gson.JsonObject;
import com.google.gson.JsonPrimitive;
import io.pathwarden.v1.Behavior;
import io.pathwarden.v1.Dialect;
import io.pathwarden.v1.StepType;

/** How a step of Kyvvu's current dialect says how it ended. A step of the earlier one is left alone. */
final class Endings {
  private static final String DONE = "pathwarden.done";

  private Endings() {}

  /** The step with only its ending as output. {@code output} is the whole result, or null if that has no JSON form. */
  static Behavior settle(Behavior step, JsonObject output, boolean failed) {
    if (step.getDialect() != Dialect.DIALECT_CURRENT) {
      return step;
    }
    var settled = step.toBuilder();
    JsonObject meta = object(step.getMetaJson());
    var ends = new JsonObject();
    if (failed) {
      ends.addProperty("status", "failed");
      meta.remove(DONE);
    } else if (output != null && isAttempt(output.get("status"))) {
      ends.add("status", output.get("status"));
      meta.addProperty(DONE, true);
    }
    if (step.getStepType() == StepType.STEP_TYPE_GATE) {
      JsonObject properties = object(step.getPropertiesJson());
      ends.addProperty("decision", settleGate(properties, failed ? null : output));
      settled.setPropertiesJson(properties.toString());
    }
    return settled.setMetaJson(meta.isEmpty() ? "" : meta.toString()).setOutputJson(ends.toString()).build();
  }

  /** The members of a settled step's output that no cut may lose: without them a failure would count as done. */
  static JsonObject of(Behavior step) {
    var ends = new JsonObject();
    if (step.getDialect() == Dialect.DIALECT_CURRENT) {
      JsonObject output = object(step.getOutputJson());
      if (isAttempt(output.get("status"))) {
        ends.add("status", output.get("status"));
      }
      if (step.getStepType() == StepType.STEP_TYPE_GATE) {
        ends.add("decision", output.get("decision"));
      }
    }
    return ends;
  }

  /** Completes both shapes, since a policy reads only its own. It passes if one says so and neither disagrees. */
  private static String settleGate(JsonObject properties, JsonObject output) {
    JsonObject guard = properties.get("guard") instanceof JsonObject given ? given : new JsonObject();
    properties.add("guard", guard);
    if (guard.has("check_type") && !properties.has("kind")) {
      properties.addProperty("kind", is(guard.get("check_type"), "human_approval") ? "human" : "guardrail");
    } else if (properties.has("kind") && !guard.has("check_type")) {
      guard.addProperty("check_type", is(properties.get("kind"), "human") ? "human_approval" : "guardrail");
    }
    if (guard.has("result") && !is(guard.get("result"), "pass")) {
      return "deny";
    }
    boolean passed =
        output != null && is(output.has("decision") ? output.get("decision") : guard.get("result"), "pass");
    guard.addProperty("result", passed ? "pass" : "fail");
    return passed ? "pass" : "deny";
  }

  private static boolean isAttempt(JsonElement status) {
    return is(status, "failed") || is(status, "blocked") || is(status, "abandoned");
  }

  private static boolean is(JsonElement value, String word) {
    return new JsonPrimitive(word).equals(value);
  }

  private static JsonObject object(String text) {
    return text.isEmpty() ? new JsonObject() : Json.object(text);
  }
}
