package io.pathwarden.client;

import io.pathwarden.v1.Dialect;
import io.pathwarden.v1.EvalContext;
import java.util.Map;

/** What there is to say about a task, beyond its agent. */
public final class TaskOptions {
  String id;
  Task parent;
  boolean inherit;
  Dialect dialect = Dialect.DIALECT_UNSPECIFIED;
  final EvalContext.Builder context = EvalContext.newBuilder();

  public TaskOptions() {}

  /** Random by default. */
  public TaskOptions id(String id) {
    this.id = id;
    return this;
  }

  public TaskOptions parent(Task parent) {
    this.parent = parent;
    return this;
  }

  /** Makes the parent's steps count as this task's own. */
  public TaskOptions inherit(boolean inherit) {
    this.inherit = inherit;
    return this;
  }

  /** The Kyvvu dialect of the task's steps: by default the parent's, or else the earlier one. */
  public TaskOptions dialect(Dialect dialect) {
    this.dialect = dialect;
    return this;
  }

  public TaskOptions context(EvalContext context) {
    this.context.mergeFrom(context);
    return this;
  }

  public TaskOptions metadata(Map<String, ?> metadata) {
    context.setMetadataJson(Json.part("metadata", metadata));
    return this;
  }

  public TaskOptions userSettings(Map<String, ?> settings) {
    context.setUserSettingsJson(Json.part("user_settings", settings));
    return this;
  }
}
