package io.pathwarden.client;

import io.pathwarden.v1.EvalResult;
import java.util.List;
import java.util.Locale;
import java.util.Map;

/** One policy's objection. */
public record Reason(String policy, String reason, String severity, Map<String, Object> details) {
  static List<Reason> allOf(EvalResult result) {
    return result.getPoliciesList().stream()
        .filter(each -> each.getViolated() && !each.getShadow())
        .map(
            each -> {
              String severity = each.getSeverity().name().replace("SEVERITY_", "").toLowerCase(Locale.ROOT);
              return new Reason(each.getName(), each.getReason(), severity, Json.map(each.getViolationDetails()));
            })
        .toList();
  }
}
