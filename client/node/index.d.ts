import type { IncomingMessage, ServerResponse } from 'node:http';
import type { SecureContextOptions } from 'node:tls';

export interface ClientOptions {
  /** The default is `http://127.0.0.1:8080`. */
  url?: string;
  /** The daemon's `api_token`. */
  token?: string;
  /** For each call. The default, 150, is a little more than a daemon with default settings can take. */
  timeoutMs?: number;
  /** For an `https` URL, such as `{ ca }`. */
  tls?: SecureContextOptions;
}

/** Tells `check` and `peek` which route is asked for. A call has one: that of the first of its requests to give any of these. */
export interface Route {
  method?: string;
  /** A query is left out. */
  path?: string;
  /** A template such as `/users/:id`. It may be shown in logs and metrics, so it must hold no client's text. */
  route?: string;
  /** A CORS preflight, which is counted apart from the key's other requests. */
  preflight?: boolean;
}

/** Caller-supplied rates for the limits that its policy names, such as `{ day: '5000/day' }`. An `in_flight` limit takes a number. */
export type Limits = Record<string, string | number | null | undefined>;

/** A cost to one key under one policy. */
export interface Request extends Route {
  /** 1 to 1,024 bytes. */
  key: string;
  /** The default is `default`. */
  policy?: string;
  /** The default is that of the route's rule, or else 1. */
  cost?: number;
  limits?: Limits;
}

/** The limit that denied a request for longest, or else the one closest to denying. */
export interface Decision {
  allowed: boolean;
  reason: 'ok' | 'exempt' | 'shadow' | 'limited' | 'overload' | 'cost_exceeds_limit' | 'store_unavailable' | 'blocked';
  policy: string;
  /** The capacity now in force. */
  limit: number;
  remaining: number;
  /** Cost that `charge` has recorded past the limit. */
  debt: number;
  /** Until the whole capacity is free. */
  resetMs: number;
  /** 0 if allowed, or if waiting cannot help. */
  retryAfterMs: number;
  /** A leaky bucket's wait before going ahead. */
  delayMs: number;
  scale: number;
  source: 'redis' | 'memory' | 'fallback';
  /** The rate-limit headers to pass on, in lower case. */
  headers: Record<string, string>;
  /** For the request's report. It is set if the request was allowed with a path or route, and its policy has a target. */
  tag?: string;
  /** Set if the request cost nothing. It needs no report. */
  free?: boolean;
  /** For `release` and `renew`. It is set if a check was allowed under a policy with `in_flight` or `count_statuses`. */
  lease?: string;
  /** Until the lease expires, unless it is renewed. */
  leaseMs?: number;
}

/** The daemon did not answer. The call may still have been charged, so do not repeat it. */
export class UnavailableError extends Error {}

/** The daemon rejected an invalid call, and charged nothing. */
export class RefusedError extends Error {
  status: number;
  /** Such as `unknown_policy`. */
  code: string;
}

/**
 * Calls one daemon. It never repeats a call that may have been charged, and its kept connections keep no process alive.
 * Each call takes 1 to 16 requests, which pass or fail together. A denial is a decision, not an error.
 */
export class Client {
  constructor(options?: string | ClientOptions);
  /** Spends the costs, if every limit allows it. */
  check(...requests: Request[]): Promise<Decision>;
  /** Answers as `check` would, and spends nothing. */
  peek(...requests: Request[]): Promise<Decision>;
  /** Records costs that are already spent, past the limits too. It is never denied. */
  charge(...requests: Request[]): Promise<Decision>;
  /** Gives the costs back, to a debt first, and never past a limit's capacity. */
  refund(...requests: Request[]): Promise<Decision>;
  /** Ends a decision's lease, if it has one. Without the request's status, its attempt stays counted. It is safe to repeat. */
  release(lease: string | undefined, status?: number): Promise<void>;
  /** Extends a decision's lease, if it has one, to `leaseMs` from now. It rejects with the code `lease_ended` if that is too late. */
  renew(lease: string | undefined): Promise<void>;
}

/** A value, or a function that gives one for each request. */
export type Choice<R, T> = T | undefined | ((request: R) => T | null | undefined | Promise<T | null | undefined>);

/** An application's own answer to a denied request. What it leaves out is as usual, and the rate-limit headers are always set. */
export interface Refusal {
  status?: number;
  headers?: Record<string, string>;
  /** A string is sent as plain text, bytes as they are, and anything else as JSON. */
  body?: unknown;
}

export interface MiddlewareOptions<R> extends ClientOptions {
  /** Reports go to its target. The default is `default`, also where a function gives a name that the daemon lacks. */
  policy?: Choice<R, string>;
  /** Whom a request is from. The default is the client's IPv4 address or IPv6 /64. */
  key?: Choice<R, string | string[] | number>;
  /** 0 is free. The default, also for anything but a number from 0 up, is that of the route's rule, or else 1. */
  cost?: Choice<R, number>;
  /** Caller-supplied limits. If they are invalid, `onError` is told and the policy's apply. */
  limits?: Choice<R, Limits>;
  /** A request for which this gives true is neither checked nor reported. */
  skip?: (request: R) => boolean | undefined | Promise<boolean | undefined>;
  /** Gives the answer to a denied request, or nothing for the usual one. What it throws goes to the framework's error handler. */
  refusal?: (request: R, decision: Decision) => Refusal | null | void | Promise<Refusal | null | void>;
  /** Told each time that the daemon could not be used. The default gives one warning a minute. */
  onError?: (error: UnavailableError | RefusedError) => void;
}

/**
 * Gives a request's decision, or with several middlewares the innermost one. There is none if the request was skipped or
 * failed open. It takes what the options' functions take: Express's `req`, Fastify's `request`, Koa's `ctx` or Hono's `c`.
 */
export function decisionOf(request: object): Decision | undefined;

/**
 * For `node:http`, Express and NestJS. Checks each request, sets the rate-limit headers, and answers 429 or waits out
 * a leaky bucket's delay. It fails open, and reports latencies and 5xx answers in the background, which lets
 * the limits follow the load. `next` gets an error only if one of the options' functions fails.
 */
export function middleware<R extends IncomingMessage = IncomingMessage>(
  options?: MiddlewareOptions<R>,
): (request: R, response: ServerResponse, next: (error?: unknown) => void) => void;

/** What the hook needs of Fastify's request. */
export interface HookRequest {
  raw: IncomingMessage;
  headers: IncomingMessage['headers'];
  ip: string;
  method: string;
  url: string;
  routeOptions?: { url?: string };
}

/** What the hook needs of Fastify's reply. */
export interface HookReply {
  raw: ServerResponse;
  code(status: number): { send(body: Buffer): unknown };
}

/** The middleware for Fastify: `app.addHook('onRequest', fastifyHook(options))`. */
export function fastifyHook<R extends HookRequest = HookRequest>(
  options?: MiddlewareOptions<R>,
): (request: R, reply: HookReply, done: (error?: Error) => void) => void;

/** What the middleware needs of Koa's context. */
export interface KoaContext {
  req: IncomingMessage;
  res: ServerResponse;
  headers: IncomingMessage['headers'];
  ip: string;
  method: string;
  path: string;
  originalUrl: string;
  status: number;
  body: unknown;
  respond?: boolean;
  get(name: string): string;
  set(headers: Record<string, string>): void;
}

/** The middleware for Koa: `app.use(koaMiddleware(options))`. */
export function koaMiddleware<C extends KoaContext = KoaContext>(
  options?: MiddlewareOptions<C>,
): (context: C, next: () => Promise<unknown>) => Promise<void>;

/** What the middleware needs of Hono's context. */
export interface HonoContext {
  env: unknown;
  req: {
    method: string;
    url: string;
    path: string;
    routePath?: string;
    header(name: string): string | undefined;
    header(): Record<string, string>;
  };
  res: Response;
  header(name: string, value: string): void;
}

/** The middleware for Hono on `@hono/node-server`: `app.use(honoMiddleware(options))`. */
export function honoMiddleware<C extends HonoContext = HonoContext>(
  options?: MiddlewareOptions<C>,
): (c: C, next: () => Promise<void>) => Promise<void>;
