package io.pathwarden.client;

import io.pathwarden.v1.Approval;
import java.util.List;
import java.util.Optional;
import java.util.stream.Collectors;

/** The step must not run, and did not. */
public final class BlockedException extends PathwardenException {
  private static final long serialVersionUID = 1;

  private final transient List<Reason> reasons;
  private final Approval approval;
  private final int recordedStep;

  BlockedException(List<Reason> reasons, Approval approval, int recordedStep) {
    super(
        reasons.stream()
            .map(each -> "; " + each.policy() + ": " + each.reason())
            .collect(Collectors.joining("", "blocked by Pathwarden", "")),
        null);
    this.reasons = reasons;
    this.approval = approval;
    this.recordedStep = recordedStep;
  }

  public List<Reason> reasons() {
    return reasons;
  }

  /** Present if an approval is all that the step lacks. */
  public Optional<Approval> approval() {
    return Optional.ofNullable(approval);
  }

  /** The step's number in its task if it was recorded as an attempt, and otherwise 0. */
  public int recordedStep() {
    return recordedStep;
  }
}
