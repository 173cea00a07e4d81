openapi: 3.0.3
info:
  title: adaptived
  version: "1"
  description: An adaptive, load-aware rate limiter. Request bodies are read as JSON, whatever their Content-Type.
servers:
  - url: http://127.0.0.1:8080
security: [{}, { bearer: [] }, { header: [] }]

paths:
  /check:
    post:
      operationId: check
      summary: Spend a cost, if every limit allows it
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/CheckRequest" }
      responses:
        "200": { $ref: "#/components/responses/Decision" }
        "429": { $ref: "#/components/responses/Decision" }
        4XX: { $ref: "#/components/responses/Problem" }
  /batch:
    post:
      operationId: batch
      summary: Decide several checks, in order and independently
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                checks: { type: array, maxItems: 256, items: { $ref: "#/components/schemas/CheckRequest" } }
                releases: { type: array, maxItems: 256, items: { $ref: "#/components/schemas/Release" }, description: Releases are done before the checks. An invalid release is ignored. }
      responses:
        "200":
          description: One answer for each check, in the same order.
          content:
            application/json:
              schema:
                type: object
                required: [answers]
                properties:
                  answers: { type: array, items: { $ref: "#/components/schemas/BatchAnswer" } }
        4XX: { $ref: "#/components/responses/Problem" }
  /release:
    post:
      operationId: release
      summary: Release a lease when its request has ended
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Release" }
      responses:
        "204": { description: "The lease is released, or had already ended." }
        4XX: { $ref: "#/components/responses/Problem" }
  /renew:
    post:
      operationId: renew
      summary: Extend a lease to its full duration from now
      requestBody:
        required: true
        content:
          application/json:
            schema: { type: object, required: [lease], properties: { lease: { type: string } } }
      responses:
        "204": { description: The lease is renewed. }
        "410": { $ref: "#/components/responses/Problem" }
        4XX: { $ref: "#/components/responses/Problem" }
  /charge:
    post:
      operationId: charge
      summary: Record the cost of finished work, even if it exceeds the limits
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Checks" }
      responses:
        "200": { $ref: "#/components/responses/Decision" }
        4XX: { $ref: "#/components/responses/Problem" }
  /refund:
    post:
      operationId: refund
      summary: Give a cost back
      description: A refund pays off any debt first, and never raises the balance above the limit's capacity.
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Checks" }
      responses:
        "200": { $ref: "#/components/responses/Decision" }
        4XX: { $ref: "#/components/responses/Problem" }
  /report:
    post:
      operationId: report
      summary: Report a service's latency, errors, CPU and memory
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Report" }
      responses:
        "204": { description: The report is accepted. }
        4XX: { $ref: "#/components/responses/Problem" }
  /json:
    post:
      operationId: envoyJSON
      summary: Envoy's ShouldRateLimit call, in protobuf's JSON encoding
      requestBody:
        required: true
        content: { application/json: { schema: { type: object, description: An envoy.service.ratelimit.v3.RateLimitRequest. } } }
      responses:
        "200": { $ref: "#/components/responses/Envoy" }
        "429": { $ref: "#/components/responses/Envoy" }
        4XX: { $ref: "#/components/responses/Problem" }
  /auth/{policy}:
    get:
      operationId: auth
      summary: Check a proxied request
      description: Accepts any method. If a path follows the policy's name, the route comes from that path and the call's method, and X-Forwarded-Method and X-Forwarded-Uri are ignored. The key is the value of the policy's key_header, or else the client's address. CORS preflights are counted separately, by address.
      parameters:
        - { name: policy, in: path, required: true, schema: { type: string } }
        - { name: deny_status, in: query, schema: { type: integer, enum: [403, 429] } }
        - { name: route, in: query, description: "Declares that the proxy overwrites X-Forwarded-Method and X-Forwarded-Uri. Without this parameter, those headers are ignored.", schema: { type: string, enum: [forwarded] } }
        - { name: X-Forwarded-Method, in: header, description: The proxied request's method., schema: { type: string } }
        - { name: X-Forwarded-Uri, in: header, description: The proxied request's path. A query is ignored., schema: { type: string } }
        - { name: X-Adaptived-Log, in: header, description: "How the proxy sends its access log to the daemon. Without this header, the request gets no lease.", schema: { type: string, enum: [udp, grpc] } }
      responses:
        "200":
          description: The request is allowed, and any leaky-bucket delay has passed. The body is empty.
          headers:
            X-Adaptived-Ticket: { schema: { type: string }, description: "A value for the proxy to copy into its access log. It identifies the target if server.access_logs is on, and contains the request's tag and lease, if it has them." }
            X-Adaptived-Free: { schema: { type: string, enum: ["true"] }, description: Sent instead of X-Adaptived-Ticket if the request is skipped or costs 0. }
        "403": { $ref: "#/components/responses/Denial" }
        "429": { $ref: "#/components/responses/Denial" }
        4XX: { $ref: "#/components/responses/Problem" }
  /admin/reset:
    post:
      operationId: reset
      summary: Clear a key's counts, debt, lockout and leases
      security: [{ bearer: [] }, { header: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Subject" }
      responses:
        "200": { $ref: "#/components/responses/Decision" }
        4XX: { $ref: "#/components/responses/Problem" }
  /admin/inspect:
    post:
      operationId: inspect
      summary: Show a key's balances, without charging it
      security: [{ bearer: [] }, { header: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/InspectRequest" }
      responses:
        "200":
          description: The policy that applies and why, and each limit's balance.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Inspection" }
        4XX: { $ref: "#/components/responses/Problem" }
  /admin/targets/{name}/pin:
    parameters:
      - { name: name, in: path, required: true, schema: { type: string } }
    put:
      operationId: pin
      summary: Pin a target's scale on every daemon
      security: [{ bearer: [] }, { header: [] }]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              required: [scale]
              properties:
                scale: { type: number, description: From min_scale to max_scale. }
                duration: { type: string, default: 15m, description: From 1s to 24h. }
                shed: { type: boolean, default: false, description: "If true, the target keeps shedding requests while it is pinned." }
      responses:
        "200": { $ref: "#/components/responses/Pinned" }
        4XX: { $ref: "#/components/responses/Problem" }
    delete:
      operationId: unpin
      summary: Remove a target's pin
      security: [{ bearer: [] }, { header: [] }]
      responses:
        "200": { $ref: "#/components/responses/Pinned" }
        4XX: { $ref: "#/components/responses/Problem" }
  /status:
    get:
      operationId: status
      summary: Show signals, routes, scales, budgets, recent changes and the store's state
      description: Needs no token. With the admin token, the answer has the full names of the routes that the daemon has learnt.
      parameters:
        - { name: history, in: query, description: "If this parameter is present, the answer includes the history of the last five minutes.", schema: { type: boolean } }
      responses:
        "200":
          description: The daemon's state.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Status" }
  /:
    get: { operationId: page, summary: The status page, security: [], responses: { "200": { description: HTML. } } }
  /metrics:
    get: { operationId: metrics, summary: Prometheus metrics, security: [], responses: { "200": { description: "The metrics, in Prometheus's text format." } } }
  /healthz:
    get: { operationId: healthz, summary: Liveness, security: [], responses: { "200": { description: The daemon is running. } } }
  /healthcheck:
    get: { operationId: healthcheck, summary: "Readiness, in envoyproxy/ratelimit's format", security: [], responses: { "200": { description: OK }, "500": { $ref: "#/components/responses/Problem" } } }
  /readyz:
    get: { operationId: readyz, summary: Readiness, security: [], responses: { "200": { description: The daemon is ready. It stays ready while Redis is failing. }, "503": { $ref: "#/components/responses/Problem" } } }

components:
  securitySchemes:
    bearer: { type: http, scheme: bearer, description: "The api_token. Endpoints under /admin need the admin_token instead, and /status also accepts it." }
    header: { type: apiKey, in: header, name: X-Adaptived-Token }

  responses:
    Decision:
      description: The decision, which describes one limit. For a denied request, that is the limit with the longest wait. Otherwise it is the limit closest to denying.
      headers:
        X-RateLimit-Limit: { schema: { type: integer } }
        X-RateLimit-Remaining: { schema: { type: integer } }
        X-RateLimit-Reset: { schema: { type: integer }, description: "When the whole capacity is free again, in Unix seconds." }
        RateLimit: { schema: { type: string } }
        RateLimit-Policy: { schema: { type: string } }
        Retry-After: { schema: { type: integer }, description: The seconds to wait. It is sent with any denial for which a retry can succeed. }
      content:
        application/json:
          schema:
            type: object
            required: [allowed, reason, policy, limit, remaining, reset_ms, retry_after_ms, delay_ms, scale, source]
            properties: &decision
              allowed: { type: boolean }
              reason: { $ref: "#/components/schemas/Reason" }
              policy: { type: string }
              limit: { type: integer, description: "The limit's current capacity, after scaling." }
              remaining: { type: integer }
              debt: { type: integer, description: The cost recorded beyond the limit. It is absent if there is no debt. }
              reset_ms: { type: integer, description: The time until the whole capacity is free again. }
              retry_after_ms: { type: integer }
              delay_ms: { type: integer, description: "Under a leaky bucket, the time that the caller must wait before it serves the request." }
              scale: { type: number }
              source: { $ref: "#/components/schemas/Source" }
              tag: { $ref: "#/components/schemas/Tag" }
              lease: { type: string, description: The lease to send to /renew and /release. An allowed check has one under a policy with in_flight or count_statuses. }
              lease_ms: { type: integer, description: "The time until the lease expires, unless it is renewed." }
              free: { type: boolean, description: True if the request was skipped or cost nothing. Leave such a request out of your reports. }
    Denial:
      description: The request is denied. The body is meant for the end client, and the headers are the same as for a decision.
      content:
        application/json:
          schema:
            type: object
            required: [error, message, retry_after]
            properties:
              error: { type: string, enum: [limited, overload, cost_exceeds_limit, store_unavailable, blocked] }
              message: { type: string }
              retry_after: { type: integer, description: The seconds to wait before a retry. }
    Problem:
      description: The call failed, for example because the request is invalid. Nothing was charged.
      content:
        application/json:
          schema:
            type: object
            required: [error, message]
            properties:
              error: { type: string, example: unknown_policy }
              message: { type: string }
    Envoy:
      description: An envoy.service.ratelimit.v3.RateLimitResponse.
      content: { application/json: { schema: { type: object } } }
    Pinned:
      description: The target's current pin, or null if it has none.
      content:
        application/json:
          schema:
            type: object
            required: [pin, fleet]
            properties:
              pin: { $ref: "#/components/schemas/Pin" }
              fleet: { type: boolean, description: "False if Redis is failing, so that only this daemon knows of the change so far." }

  schemas:
    Key:
      description: A string of 1 to 1,024 bytes, or a whole number. 42 and "42" are the same key.
      oneOf: [{ type: string, minLength: 1, maxLength: 1024 }, { type: integer }]
    Cost: { type: integer, minimum: 0, maximum: 1000000000, description: "The default is the route rule's cost, or else 1." }
    OwnLimits:
      type: object
      description: Caller-supplied limits. Each name is one of the policy's limits, and each value is a rate such as 5000/day. An in_flight limit takes a whole number.
      maxProperties: 8
      additionalProperties: { oneOf: [{ type: string, maxLength: 64 }, { type: integer }] }
    Release:
      type: object
      required: [lease]
      properties:
        lease: { type: string }
        status: { type: integer, minimum: 100, maximum: 599, description: "The HTTP status of the service's answer. Without it, the request stays counted under count_statuses." }
    Check:
      type: object
      required: [key]
      properties:
        key: { $ref: "#/components/schemas/Key" }
        policy: { type: string, default: default }
        cost: { $ref: "#/components/schemas/Cost" }
        limits: { $ref: "#/components/schemas/OwnLimits" }
    CheckRequest:
      type: object
      description: Give either key, with optional policy, cost and limits, or a list of checks.
      properties:
        key: { $ref: "#/components/schemas/Key" }
        policy: { type: string }
        cost: { type: integer, minimum: 0, maximum: 1000000000 }
        limits: { $ref: "#/components/schemas/OwnLimits" }
        checks: { type: array, minItems: 1, maxItems: 16, items: { $ref: "#/components/schemas/Check" } }
        peek: { type: boolean, description: Answers without spending the cost. }
        preflight: { type: boolean, description: "Marks a CORS preflight. Preflights are counted separately, under the same limits." }
        method: { $ref: "#/components/schemas/Method" }
        path: { $ref: "#/components/schemas/Path" }
        route: { $ref: "#/components/schemas/Route" }
    BatchAnswer:
      type: object
      description: The body that /check would return, plus its status and headers. The answer to an invalid check has only status, error and message.
      required: [status]
      properties:
        <<: *decision
        status: { type: integer, enum: [200, 400, 429] }
        headers: { type: object, additionalProperties: { type: string } }
        error: { type: string }
        message: { type: string }
    Checks:
      type: object
      description: Give either key, with optional policy, cost and limits, or a list of checks.
      properties:
        key: { $ref: "#/components/schemas/Key" }
        policy: { type: string }
        cost: { type: integer, minimum: 0, maximum: 1000000000 }
        limits: { $ref: "#/components/schemas/OwnLimits" }
        checks: { type: array, minItems: 1, maxItems: 16, items: { $ref: "#/components/schemas/Check" } }
        method: { $ref: "#/components/schemas/Method" }
        path: { $ref: "#/components/schemas/Path" }
        route: { $ref: "#/components/schemas/Route" }
    Method: { type: string, description: The request's method. The daemon truncates it to 32 bytes. }
    Path: { type: string, description: "The request's path. The daemon truncates it to 2,048 bytes." }
    Route: { type: string, description: "The route's name, such as a framework's template. The request is timed under this name, but route rules still match on path. The daemon truncates it to 256 bytes." }
    Tag:
      type: string
      pattern: '^([0-9a-f]{8}\.[0-9a-f]{6})?$'
      description: An allowed check has a tag if it gives a path or route and its policy has a target. Send the tag back in the request's report. In a report, use "" for a request without a tag.
    Subject:
      type: object
      required: [key]
      properties: &subject
        key: { oneOf: [{ type: string, minLength: 1, maxLength: 16384 }, { type: integer }] }
        policy: { type: string, default: default }
        keyless: { type: boolean, description: "If true, key is the address of a client that sends no key to /auth." }
    InspectRequest:
      type: object
      required: [key]
      properties:
        <<: *subject
        limits: { $ref: "#/components/schemas/OwnLimits" }
        method: { $ref: "#/components/schemas/Method" }
        path: { $ref: "#/components/schemas/Path" }
        route: { $ref: "#/components/schemas/Route" }
    Reason: { type: string, enum: [ok, exempt, shadow, limited, overload, cost_exceeds_limit, store_unavailable, blocked] }
    Standing:
      type: object
      properties: &standing
        policy: { type: string, description: The policy that applies to the key. }
        rules:
          type: array
          description: The entries in deny, exempt and overrides that match the key.
          items:
            type: object
            properties: { policy: { type: string }, list: { type: string, enum: [deny, exempt, overrides] }, entry: { type: string } }
        limits:
          type: array
          items:
            type: object
            properties:
              name: { type: string }
              algorithm: { type: string }
              configured_count: { type: number }
              per: { type: string, description: "The period, in words." }
              capacity: { type: integer }
              configured_capacity: { type: integer }
              remaining: { type: integer, description: The key's balance. It is shown even during a lockout. }
              debt: { type: integer }
              leases: { type: integer, description: "For an in_flight limit, the number of leases that the key holds." }
              locked_ms: { type: integer, description: The time until the lockout ends. }
              reset_ms: { type: integer, description: The time until the whole capacity is free again. }
    Inspection:
      type: object
      properties:
        <<: *standing
        routes:
          type: array
          description: The route rules that match the method and path.
          items: { type: object, properties: { pattern: { type: string }, does: { type: string } } }
        route_policies: { type: array, items: { $ref: "#/components/schemas/Standing" }, description: The key's balances under each policy that the route rules add. }
        cost: { type: integer, description: The cost of a check that does not give a cost. }
        allowed: { type: boolean, description: Whether a check with that cost would be allowed. }
        reason: { $ref: "#/components/schemas/Reason" }
        retry_after_ms: { type: integer }
        source: { $ref: "#/components/schemas/Source" }
    Report:
      type: object
      description: Give either target, or a policy that has a target.
      properties:
        target: { type: string }
        policy: { type: string }
        instance: { type: string, maxLength: 256 }
        latencies_ms: { type: array, items: { type: number, minimum: 0 }, description: "The latency of each request that has finished since the last report, or a uniform sample of those latencies." }
        requests: { type: integer, minimum: 0, description: "If latencies_ms is a sample, the number of requests that finished." }
        errors: { type: integer, minimum: 0, description: How many of the finished requests failed. }
        cpu: { type: number, minimum: 0, maximum: 100 }
        memory: { type: number, minimum: 0, maximum: 100 }
        tags: { type: array, items: { $ref: "#/components/schemas/Tag" }, description: "The tag of each request in latencies_ms, in the same order." }
        in_flight:
          type: object
          description: How many requests the instance is still working on, by route id. A route's id is the part of a tag before the dot.
          maxProperties: 256
          additionalProperties: { type: integer, minimum: 0, maximum: 1000000000 }
        cancelled:
          type: array
          description: The requests whose clients left before an answer. Do not also count them in latencies_ms, requests or errors.
          maxItems: 4096
          items:
            type: object
            required: [waited_ms]
            properties:
              tag: { $ref: "#/components/schemas/Tag" }
              waited_ms: { type: number, minimum: 0 }
    Source: { type: string, enum: [redis, memory, fallback] }
    Phase: { type: string, enum: [healthy, limiting, at_floor, degraded, recovering, pinned, unknown] }
    Time: { type: string, format: date-time }
    Pin:
      type: object
      nullable: true
      properties: { scale: { type: number }, shed: { type: boolean }, until: { $ref: "#/components/schemas/Time" } }
    Rates:
      type: object
      description: Each value is a rate per second.
      properties: { allowed: { type: number }, limited: { type: number }, shed: { type: number } }
    Scales:
      type: object
      properties: { high: { type: number }, normal: { type: number }, low: { type: number } }
    Budget: { type: number, nullable: true, description: "The cost per second that the target admits, or null while it is unlimited." }
    Would:
      type: object
      nullable: true
      description: For a target in observe mode, what would apply if the target were enforced. Otherwise null.
      properties:
        phase: { $ref: "#/components/schemas/Phase" }
        budget: { $ref: "#/components/schemas/Budget" }
        scales: { $ref: "#/components/schemas/Scales" }
    Status:
      type: object
      required: [version, now, started_at, store, config, checks, targets, policies]
      properties:
        version: { type: string }
        now: { $ref: "#/components/schemas/Time" }
        started_at: { $ref: "#/components/schemas/Time" }
        store:
          type: object
          properties:
            source: { $ref: "#/components/schemas/Source" }
            redis: { type: string, description: "Redis's URL, without its secrets." }
            instances: { type: integer }
            fallback_keys: { type: integer }
            fallback_max_keys: { type: integer }
            outages:
              type: array
              items:
                type: object
                properties: { node: { type: string }, since: { $ref: "#/components/schemas/Time" }, cause: { type: string } }
            refusals:
              type: array
              description: Operations other than checks that Redis has recently refused, for example because an ACL forbids them.
              items:
                type: object
                properties: { job: { type: string }, cause: { type: string } }
        config:
          type: object
          properties:
            last_reload_successful: { type: boolean }
            last_reload_at: { $ref: "#/components/schemas/Time" }
            error: { type: string }
            needs_restart: { type: array, items: { type: string } }
        checks: { $ref: "#/components/schemas/Rates" }
        targets: { type: array, items: { $ref: "#/components/schemas/Target" } }
        policies: { type: array, items: { $ref: "#/components/schemas/Policy" } }
        history: { type: array, items: { $ref: "#/components/schemas/Moment" } }
    Target:
      type: object
      properties:
        name: { type: string }
        phase: { $ref: "#/components/schemas/Phase" }
        mode: { type: string, enum: [enforce, observe] }
        would: { $ref: "#/components/schemas/Would" }
        summary: { type: string }
        budget: { $ref: "#/components/schemas/Budget" }
        rates: { $ref: "#/components/schemas/Rates" }
        scales: { $ref: "#/components/schemas/Scales" }
        min_scale: { type: number }
        max_scale: { type: number }
        shed_at_min_scale: { type: array, items: { type: string }, description: "The priorities whose scale is down to min_scale, and whose requests are being shed." }
        pin: { $ref: "#/components/schemas/Pin" }
        signals:
          type: array
          items:
            type: object
            properties:
              name: { type: string }
              kind: { type: string, enum: [cpu, memory, latency, errors, custom] }
              source: { type: string }
              value: { type: number, nullable: true, description: "The current value, such as a ratio or a time in seconds. It is null while the signal is stale." }
              threshold: { type: number }
              stale: { type: boolean }
              usual: { type: number, nullable: true, description: "The signal's usual level, or null until that is known." }
              suggested_threshold: { type: number, nullable: true, description: "A threshold that would suit the signal's usual level, or null if there is no suggestion." }
              error: { type: string }
        routes: { type: array, items: { $ref: "#/components/schemas/RouteStatus" }, description: "The target's routes. Routes that are being cut come first, followed by the busiest." }
        changes:
          type: array
          description: The latest 50 changes, newest first.
          items:
            type: object
            properties:
              at: { $ref: "#/components/schemas/Time" }
              phase: { $ref: "#/components/schemas/Phase" }
              signal: { type: string }
              message: { type: string }
    RouteStatus:
      type: object
      description: The state of one route, across the fleet.
      required: [id, name, state, cut, in_flight, limit, latency, baseline, admitted, shed]
      properties:
        id: { type: string, pattern: '^[0-9a-f]{8}$', description: "The route's id, which is the part of a tag before the dot." }
        name: { type: string, description: "Without the admin token, a route that the daemon has learnt shows only its first path segment, so two routes can have the same name." }
        state: { type: string, enum: [healthy, degraded, at_ceiling, probing, limited, yielding] }
        cut: { type: boolean, description: "Whether the route is being cut. For a target in observe mode, whether the route would be cut." }
        in_flight: { type: number }
        limit: { type: number, nullable: true, description: "The route's limit on requests in flight, or its ceiling if it has no limit. It is null if the route has neither." }
        latency: { type: number, description: "The mean latency in seconds, or 0 until it is known." }
        baseline: { type: number, description: "The mean latency without a queue, in seconds, or 0 until it is known." }
        admitted: { type: number, description: Requests a second. }
        shed: { type: number, description: Requests a second. }
    Policy:
      type: object
      properties:
        name: { type: string }
        target: { type: string }
        priority: { type: string, enum: [high, normal, low] }
        shadow: { type: boolean }
        limits:
          type: array
          items:
            type: object
            properties:
              name: { type: string }
              algorithm: { type: string }
              adaptive: { type: boolean }
              count: { type: number }
              period_ms: { type: number, description: "The limit's period. For a calendar window this is the nominal length, such as 30 days for a month." }
              lease_ms: { type: number, description: How long a lease lasts. An in_flight limit has this field instead of period_ms. }
              calendar: { type: string, enum: [day, week, month, year] }
              timezone: { type: string }
              block_for_ms: { type: integer }
              capacity: { type: integer }
              configured_count: { type: number }
              configured_capacity: { type: integer }
    Moment:
      type: object
      properties:
        at_ms: { type: integer, format: int64 }
        checks: { $ref: "#/components/schemas/Rates" }
        targets:
          type: object
          additionalProperties:
            type: object
            properties:
              budget: { $ref: "#/components/schemas/Budget" }
              rates: { $ref: "#/components/schemas/Rates" }
              scales: { $ref: "#/components/schemas/Scales" }
              would: { $ref: "#/components/schemas/Would" }
              signals: { type: object, additionalProperties: { type: number, nullable: true } }
