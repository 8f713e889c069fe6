package io.pathwarden.client;

/** The base of this package's exceptions. */
public abstract class PathwardenException extends RuntimeException {
  private static final long serialVersionUID = 1;

  PathwardenException(String message, Throwable cause) {
    super(message, cause);
  }
}
