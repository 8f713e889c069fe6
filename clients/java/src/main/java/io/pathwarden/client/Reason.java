package io.pathwarden.client;

import io.pathwarden.v1.EvalResult;
import io.pathwarden.v1.Provenance;
import java.util.List;
import java.util.Locale;
import java.util.Map;

/**
 * One policy's objection.
 *
 * @param provenance the rule and the manifest if the policy is of the current dialect, and otherwise null
 */
public record Reason(
    String policy, String reason, String severity, Map<String, Object> details, Provenance provenance) {
  public Reason(String policy, String reason, String severity, Map<String, Object> details) {
    this(policy, reason, severity, details, null);
  }

  static List<Reason> allOf(EvalResult result) {
    return result.getPoliciesList().stream()
        .filter(each -> each.getViolated() && !each.getShadow())
        .map(
            each -> {
              String severity = each.getSeverity().name().replace("SEVERITY_", "").toLowerCase(Locale.ROOT);
              Provenance from = each.hasProvenance() ? each.getProvenance() : null;
              return new Reason(each.getName(), each.getReason(), severity, Json.map(each.getViolationDetails()), from);
            })
        .toList();
  }
}
