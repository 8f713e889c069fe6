package io.pathwarden.client;

import java.nio.file.Path;
import java.time.Duration;
import java.util.function.Supplier;

/** How to reach the service. The defaults work for one on this machine. */
public final class ClientOptions {
  String address = System.getenv("PATHWARDEN_SERVER");
  String token = System.getenv("PATHWARDEN_TOKEN");
  Path caCert;
  Path clientCert;
  Path clientKey;
  Duration timeout = Duration.ofSeconds(10);
  boolean failOpen;
  boolean allowInsecureToken;
  int maxOutputBytes = 4_000_000;
  Supplier<String> traceparent = () -> null;

  public ClientOptions() {}

  /** HOST:PORT, https://HOST:PORT or unix:PATH. The default is $PATHWARDEN_SERVER, or 127.0.0.1:50051. */
  public ClientOptions address(String address) {
    this.address = address;
    return this;
  }

  /** A bearer token. The default is $PATHWARDEN_TOKEN. */
  public ClientOptions token(String token) {
    this.token = token;
    return this;
  }

  /** Turns TLS on, and trusts the authority in this PEM file in place of the system's. */
  public ClientOptions caCert(Path file) {
    caCert = file;
    return this;
  }

  /** Turns TLS on, and presents this certificate. Both files are PEM; the key is PKCS #8. */
  public ClientOptions clientCert(Path cert, Path key) {
    clientCert = cert;
    clientKey = key;
    return this;
  }

  /** The deadline of each call. The default is 10 seconds. */
  public ClientOptions timeout(Duration timeout) {
    this.timeout = timeout;
    return this;
  }

  /** Lets a step run undecided while the service cannot be reached or cannot answer. */
  public ClientOptions failOpen(boolean failOpen) {
    this.failOpen = failOpen;
    return this;
  }

  /** Lets the token travel in clear beyond loopback. */
  public ClientOptions allowInsecureToken(boolean allow) {
    allowInsecureToken = allow;
    return this;
  }

  /** A larger output is recorded cut. The default is 4,000,000. */
  public ClientOptions maxOutputBytes(int bytes) {
    maxOutputBytes = bytes;
    return this;
  }

  /** Gives the calling thread's W3C trace context, or null. */
  public ClientOptions traceparent(Supplier<String> traceparent) {
    this.traceparent = traceparent;
    return this;
  }
}
