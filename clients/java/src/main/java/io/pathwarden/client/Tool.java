package io.pathwarden.client;

/** What a guard runs. */
@FunctionalInterface
public interface Tool<T, E extends Exception> {
  T run(Call call) throws E;
}
