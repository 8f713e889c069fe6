package io.pathwarden.client;

/**
 * The step ran, but the service has not seen its result, which a policy might have redacted; or the
 * redacted result does not fit the tool's type.
 */
public final class WithheldException extends PathwardenException {
  private static final long serialVersionUID = 1;

  WithheldException(Throwable cause) {
    super("the step ran, but its result is withheld: " + cause.getMessage(), cause);
  }
}
