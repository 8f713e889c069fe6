/** The channel, its credentials, and one call over it. */

import { isIPv4 } from "node:net";
import { type CallOptions, Metadata, type ServiceError, credentials, status } from "@grpc/grpc-js";
import { DecisionServiceClient } from "./gen/pathwarden/v1/decision.js";
import { Undecided } from "./types.js";

export interface ClientOptions {
  /** `HOST:PORT`, `https://HOST:PORT` or `unix:PATH`. The default is $PATHWARDEN_SERVER, or `127.0.0.1:50051`. */
  address?: string;
  /** A bearer token. The default is $PATHWARDEN_TOKEN. */
  token?: string;
  /** Turns TLS on, as `https://` does: the authority, and a client certificate with its key, in PEM. */
  tls?: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  /** The deadline of each call. The default is 10,000. */
  timeoutMs?: number;
  /** Lets a step run undecided while the service cannot be reached or cannot answer. */
  failOpen?: boolean;
  /** Lets the token travel in clear beyond loopback. */
  allowInsecureToken?: boolean;
  /** A larger output is recorded cut. The default is 4,000,000. */
  maxOutputBytes?: number;
  /** Gives the current W3C trace context. */
  traceparent?: () => string | undefined;
}

type Method<Request, Reply> = (
  request: Request,
  metadata: Metadata,
  options: CallOptions,
  done: (error: ServiceError | null, reply: Reply) => void,
) => unknown;

const TRACEPARENT = /^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$/;
// gRPC reports a refused certificate with the same code as a service that is down.
const TLS_FAILURE = /ssl routines|_(ssl|tls)_|certificate/i;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

const closed = () => new Undecided(status.CANCELLED, "the client is closed");

function isLocal(target: string): boolean {
  const host = target.replace(/:\d+$/, "");
  const isLoopback = host === "localhost" || host === "[::1]" || (isIPv4(host) && host.startsWith("127."));
  return isLoopback || target.startsWith("unix:");
}

export class Connection {
  readonly stub: DecisionServiceClient;
  readonly failOpen: boolean;
  readonly maxOutputBytes: number;
  readonly #timeoutMs: number;
  readonly #token: string;
  readonly #traceparent?: () => string | undefined;
  /** A refused client certificate can look like any closed connection, until one has been accepted. */
  #unproven: boolean;
  #closed = false;

  constructor(options: ClientOptions) {
    const address = options.address || process.env.PATHWARDEN_SERVER || "127.0.0.1:50051";
    const target = address.replace(/^https?:\/\/(.*?)\/?$/, "$1");
    const tls = options.tls ?? (address.startsWith("https://") ? {} : undefined);
    this.failOpen = options.failOpen === true;
    this.maxOutputBytes = options.maxOutputBytes ?? 4_000_000;
    this.#timeoutMs = options.timeoutMs ?? 10_000;
    this.#token = (options.token ?? process.env.PATHWARDEN_TOKEN ?? "").trim();
    this.#traceparent = options.traceparent;
    this.#unproven = tls?.cert !== undefined;
    if (!/^(unix:.+|[^/\s]+)$/.test(target)) {
      throw new TypeError("the address must be HOST:PORT, https://HOST:PORT or unix:PATH");
    }
    if (!/^[ -~]*$/.test(this.#token)) throw new TypeError("the token must be printable ASCII");
    if (this.#token && !tls && !isLocal(target) && options.allowInsecureToken !== true) {
      throw new TypeError("the token would travel in clear: use https://, or set allowInsecureToken");
    }
    if (!(this.#timeoutMs > 0 && this.maxOutputBytes > 0)) {
      throw new RangeError("timeoutMs and maxOutputBytes must be positive");
    }
    const transport = tls ? credentials.createSsl(tls.ca, tls.key, tls.cert) : credentials.createInsecure();
    this.stub = new DecisionServiceClient(target, transport, {
      "grpc.max_receive_message_length": -1,
      "grpc.max_reconnect_backoff_ms": 2000,
      "grpc.enable_http_proxy": isLocal(target) ? 0 : 1,
    });
  }

  close(): void {
    this.#closed = true;
    this.stub.close();
  }

  metadata(): Metadata {
    const metadata = new Metadata();
    const traceparent = this.#traceparent?.() ?? "";
    if (this.#token) metadata.set("authorization", `Bearer ${this.#token}`);
    if (TRACEPARENT.test(traceparent)) metadata.set("traceparent", traceparent);
    return metadata;
  }

  invoke<Request, Reply>(method: Method<Request, Reply>, request: Request, timeoutMs?: number): Promise<Reply> {
    const deadline = Date.now() + Math.min(timeoutMs ?? this.#timeoutMs, LONGEST_TIMER_MS);
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(closed());
      method.call(this.stub, request, this.metadata(), { deadline }, (error, reply) => {
        if (!error) {
          this.#unproven = false;
          return resolve(reply);
        }
        // gRPC reports this too as UNAVAILABLE, and it is no outage.
        if (this.#closed) return reject(closed());
        const silent = error.code === status.UNAVAILABLE || error.code === status.DEADLINE_EXCEEDED;
        reject(new Undecided(error.code, error.details, silent && !this.#unproven && !TLS_FAILURE.test(error.details)));
      });
    });
  }
}
