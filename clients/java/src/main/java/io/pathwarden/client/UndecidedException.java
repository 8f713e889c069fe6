package io.pathwarden.client;

import io.grpc.Status;
import java.security.GeneralSecurityException;
import javax.net.ssl.SSLException;

/** There is no decision, so the step did not run. */
public final class UndecidedException extends PathwardenException {
  private static final long serialVersionUID = 1;

  private final Status.Code code;
  private final boolean outage;

  UndecidedException(Status status) {
    this(status, false);
  }

  UndecidedException(Status status, boolean mayBeOutage) {
    super("no answer from Pathwarden: " + status.getCode() + ": " + status.getDescription(), status.getCause());
    code = status.getCode();
    boolean silent = code == Status.Code.UNAVAILABLE || code == Status.Code.DEADLINE_EXCEEDED;
    outage = mayBeOutage && silent && !isTls(getCause());
  }

  public Status.Code code() {
    return code;
  }

  /** Whether the service cannot be reached or cannot answer. */
  public boolean isOutage() {
    return outage;
  }

  // gRPC reports a refused certificate with the same code as a service that is down.
  private static boolean isTls(Throwable cause) {
    return cause != null
        && (cause instanceof SSLException || cause instanceof GeneralSecurityException || isTls(cause.getCause()));
  }
}
