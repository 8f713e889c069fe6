package io.pathwarden.client;

import java.util.List;
import java.util.Map;

/**
 * The call to make. A policy may have changed it, so use this input and not the step's.
 *
 * @param input in its JSON form: maps, lists, strings, booleans, Long (or BigInteger) and Double
 * @param decided false if the call goes ahead only because the client fails open
 */
public record Call(String name, Map<String, Object> input, List<Reason> warnings, boolean decided) {}
