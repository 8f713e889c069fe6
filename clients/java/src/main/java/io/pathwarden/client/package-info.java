/** Asks Pathwarden before each step of an AI agent. Start with {@link io.pathwarden.client.Client}. */
package io.pathwarden.client;
