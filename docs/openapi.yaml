openapi: 3.0.3
info:
  title: adaptived
  version: "1"
  description: An adaptive, load-aware rate limiter. Bodies are read as JSON whatever their Content-Type.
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
      summary: Decide several checks, in order and each on its own
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              properties:
                checks: { type: array, maxItems: 256, items: { $ref: "#/components/schemas/CheckRequest" } }
                releases: { type: array, maxItems: 256, items: { $ref: "#/components/schemas/Release" }, description: These are done first. A faulty one is passed over. }
      responses:
        "200":
          description: One answer for each check.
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
      summary: Say that a request with a lease has ended
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Release" }
      responses:
        "204": { description: "The lease has ended, now or before." }
        4XX: { $ref: "#/components/responses/Problem" }
  /renew:
    post:
      operationId: renew
      summary: Give a lease a whole life again
      requestBody:
        required: true
        content:
          application/json:
            schema: { type: object, required: [lease], properties: { lease: { type: string } } }
      responses:
        "204": { description: Renewed. }
        "410": { $ref: "#/components/responses/Problem" }
        4XX: { $ref: "#/components/responses/Problem" }
  /charge:
    post:
      operationId: charge
      summary: Record a cost that is already spent, past the limits too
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
      summary: Give a cost back, to a debt first, and never past a limit's capacity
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
      summary: Send a service's own signals
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Report" }
      responses:
        "204": { description: Taken in. }
        4XX: { $ref: "#/components/responses/Problem" }
  /json:
    post:
      operationId: envoyJSON
      summary: Envoy's ShouldRateLimit, with its messages as protobuf's JSON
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
      description: Takes any method. With a further path, that path and the method give the route, in place of the two headers. The key is the policy's key_header, else the client's address. A CORS preflight counts apart, by address.
      parameters:
        - { name: policy, in: path, required: true, schema: { type: string } }
        - { name: deny_status, in: query, schema: { type: integer, enum: [403, 429] } }
        - { name: route, in: query, description: "Says that the proxy overwrites the next two headers, which are otherwise ignored.", schema: { type: string, enum: [forwarded] } }
        - { name: X-Forwarded-Method, in: header, description: The proxied request's method., schema: { type: string } }
        - { name: X-Forwarded-Uri, in: header, description: The proxied request's path. A query is ignored., schema: { type: string } }
        - { name: X-Adaptived-Log, in: header, description: "How the proxy sends its access log. Without it, the request takes no lease.", schema: { type: string, enum: [udp, grpc] } }
      responses:
        "200":
          description: "Allowed, after any delay. The body is empty."
          headers:
            X-Adaptived-Ticket: { schema: { type: string }, description: "With server.access_logs, for the proxy to put in its log line. It holds the request's tag and lease, if it has them." }
            X-Adaptived-Free: { schema: { type: string, enum: ["true"] }, description: "In place of a ticket, for a request that is skipped or costs nothing." }
        "403": { $ref: "#/components/responses/Denial" }
        "429": { $ref: "#/components/responses/Denial" }
        4XX: { $ref: "#/components/responses/Problem" }
  /admin/reset:
    post:
      operationId: reset
      summary: Forget a key, with its debt and lockout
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
      summary: Show how a key stands, and charge nothing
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
      summary: Hold a target's scale by hand, on every daemon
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
                shed: { type: boolean, default: false, description: Keep enforcing the budget. }
      responses:
        "200": { $ref: "#/components/responses/Pinned" }
        4XX: { $ref: "#/components/responses/Problem" }
    delete:
      operationId: unpin
      summary: End a pin
      security: [{ bearer: [] }, { header: [] }]
      responses:
        "200": { $ref: "#/components/responses/Pinned" }
        4XX: { $ref: "#/components/responses/Problem" }
  /status:
    get:
      operationId: status
      summary: Signals, routes, scales, budgets, recent changes and the store's state
      description: Needs no token. With the admin token, learnt routes have their whole names.
      parameters:
        - { name: history, in: query, description: "If present, adds the last five minutes.", schema: { type: boolean } }
      responses:
        "200":
          description: The daemon's state.
          content:
            application/json:
              schema: { $ref: "#/components/schemas/Status" }
  /:
    get: { operationId: page, summary: The status page, security: [], responses: { "200": { description: HTML. } } }
  /metrics:
    get: { operationId: metrics, summary: Prometheus metrics, security: [], responses: { "200": { description: The text format. } } }
  /healthz:
    get: { operationId: healthz, summary: Liveness, security: [], responses: { "200": { description: Alive. } } }
  /healthcheck:
    get: { operationId: healthcheck, summary: "Readiness, as envoyproxy/ratelimit gives it", security: [], responses: { "200": { description: OK }, "500": { $ref: "#/components/responses/Problem" } } }
  /readyz:
    get: { operationId: readyz, summary: Readiness, security: [], responses: { "200": { description: "Ready, in fallback too." }, "503": { $ref: "#/components/responses/Problem" } } }

components:
  securitySchemes:
    bearer: { type: http, scheme: bearer, description: "api_token, or admin_token under /admin and for /status." }
    header: { type: apiKey, in: header, name: X-Adaptived-Token }

  responses:
    Decision:
      description: The limit that denied for longest, else the one closest to denying.
      headers:
        X-RateLimit-Limit: { schema: { type: integer } }
        X-RateLimit-Remaining: { schema: { type: integer } }
        X-RateLimit-Reset: { schema: { type: integer }, description: Unix seconds. }
        RateLimit: { schema: { type: string } }
        RateLimit-Policy: { schema: { type: string } }
        Retry-After: { schema: { type: integer }, description: "Seconds, on a denial that can ever pass." }
      content:
        application/json:
          schema:
            type: object
            required: [allowed, reason, policy, limit, remaining, reset_ms, retry_after_ms, delay_ms, scale, source]
            properties: &decision
              allowed: { type: boolean }
              reason: { $ref: "#/components/schemas/Reason" }
              policy: { type: string }
              limit: { type: integer, description: The capacity now in force. }
              remaining: { type: integer }
              debt: { type: integer, description: "Cost past the limit; absent when there is none." }
              reset_ms: { type: integer, description: Until the whole capacity is free. }
              retry_after_ms: { type: integer }
              delay_ms: { type: integer, description: A leaky bucket's wait. }
              scale: { type: number }
              source: { $ref: "#/components/schemas/Source" }
              tag: { $ref: "#/components/schemas/Tag" }
              lease: { type: string, description: "For /release and /renew, where a policy needs to hear how the request ends." }
              lease_ms: { type: integer, description: "Until the lease lapses, unless it is renewed." }
              free: { type: boolean, description: "The request was skipped or cost nothing, so it is not to be reported." }
    Denial:
      description: A denial, written for the end client, with the headers of a decision.
      content:
        application/json:
          schema:
            type: object
            required: [error, message, retry_after]
            properties:
              error: { type: string, enum: [limited, overload, cost_exceeds_limit, store_unavailable, blocked] }
              message: { type: string }
              retry_after: { type: integer, description: Seconds. }
    Problem:
      description: A faulty request. Nothing was charged.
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
      description: The pin now in force.
      content:
        application/json:
          schema:
            type: object
            required: [pin, fleet]
            properties:
              pin: { $ref: "#/components/schemas/Pin" }
              fleet: { type: boolean, description: False while Redis is failing and only this daemon knows. }

  schemas:
    Key:
      description: 1 to 1,024 bytes. A whole number is the same key as its digits.
      oneOf: [{ type: string, minLength: 1, maxLength: 1024 }, { type: integer }]
    Cost: { type: integer, minimum: 0, maximum: 1000000000, description: "Without it, the cost of the route's rule, or 1." }
    OwnLimits:
      type: object
      description: The key's own rates, by the names of its policy's limits. A cap on requests in flight takes a whole number.
      maxProperties: 8
      additionalProperties: { oneOf: [{ type: string, maxLength: 64 }, { type: integer }] }
    Release:
      type: object
      required: [lease]
      properties:
        lease: { type: string }
        status: { type: integer, minimum: 100, maximum: 599, description: "Of the request's answer. Without it, the request stays counted." }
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
      description: Either key, with policy and cost, or checks.
      properties:
        key: { $ref: "#/components/schemas/Key" }
        policy: { type: string }
        cost: { type: integer, minimum: 0, maximum: 1000000000 }
        limits: { $ref: "#/components/schemas/OwnLimits" }
        checks: { type: array, minItems: 1, maxItems: 16, items: { $ref: "#/components/schemas/Check" } }
        peek: { type: boolean, description: Answer without spending. }
        preflight: { type: boolean, description: "The request is a CORS preflight, which is counted apart." }
        method: { $ref: "#/components/schemas/Method" }
        path: { $ref: "#/components/schemas/Path" }
        route: { $ref: "#/components/schemas/Route" }
    BatchAnswer:
      type: object
      description: The body that /check would give, with its status and its headers. An error has only status, error and message.
      required: [status]
      properties:
        <<: *decision
        status: { type: integer, enum: [200, 400, 429] }
        headers: { type: object, additionalProperties: { type: string } }
        error: { type: string }
        message: { type: string }
    Checks:
      type: object
      description: Either key, with policy and cost, or checks.
      properties:
        key: { $ref: "#/components/schemas/Key" }
        policy: { type: string }
        cost: { type: integer, minimum: 0, maximum: 1000000000 }
        limits: { $ref: "#/components/schemas/OwnLimits" }
        checks: { type: array, minItems: 1, maxItems: 16, items: { $ref: "#/components/schemas/Check" } }
        method: { $ref: "#/components/schemas/Method" }
        path: { $ref: "#/components/schemas/Path" }
        route: { $ref: "#/components/schemas/Route" }
    Method: { type: string, description: "The request's method, cut to 32 bytes." }
    Path: { type: string, description: "The request's path, cut to 2,048 bytes." }
    Route: { type: string, description: "The route's name, such as a framework's template, in place of the path. It is cut to 256 bytes." }
    Tag:
      type: string
      pattern: '^([0-9a-f]{8}\.[0-9a-f]{6})?$'
      description: An allowed check with a path or route has one, if its policy has a target. It goes back in the request's report, where "" is no tag.
    Subject:
      type: object
      required: [key]
      properties: &subject
        key: { oneOf: [{ type: string, minLength: 1, maxLength: 16384 }, { type: integer }] }
        policy: { type: string, default: default }
        keyless: { type: boolean, description: The key is the address of a client that sends /auth no key. }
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
        policy: { type: string, description: The one that applies. }
        rules:
          type: array
          description: The entries that match the key.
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
              remaining: { type: integer, description: "The balance, in a lockout too." }
              debt: { type: integer }
              leases: { type: integer, description: "Those that are held, under a cap on requests in flight." }
              locked_ms: { type: integer, description: Until the lockout ends. }
              reset_ms: { type: integer, description: Until the whole capacity is free. }
    Inspection:
      type: object
      properties:
        <<: *standing
        routes:
          type: array
          description: The route rules that the method and the path meet.
          items: { type: object, properties: { pattern: { type: string }, does: { type: string } } }
        route_policies: { type: array, items: { $ref: "#/components/schemas/Standing" }, description: Those that the rules add. }
        cost: { type: integer, description: Of a check that gives none. }
        allowed: { type: boolean, description: Whether such a check would be. }
        reason: { $ref: "#/components/schemas/Reason" }
        retry_after_ms: { type: integer }
        source: { $ref: "#/components/schemas/Source" }
    Report:
      type: object
      description: Names either target, or a policy that has it as its target.
      properties:
        target: { type: string }
        policy: { type: string }
        instance: { type: string, maxLength: 256 }
        latencies_ms: { type: array, items: { type: number, minimum: 0 }, description: "One for each request finished since the last report, or a fair sample." }
        requests: { type: integer, minimum: 0, description: "How many requests the latencies stand for, where they are a sample." }
        errors: { type: integer, minimum: 0, description: How many of the requests failed. }
        cpu: { type: number, minimum: 0, maximum: 100 }
        memory: { type: number, minimum: 0, maximum: 100 }
        tags: { type: array, items: { $ref: "#/components/schemas/Tag" }, description: One for each of latencies_ms. }
        in_flight:
          type: object
          description: The requests that the instance is still working on, by route id, which is the part of a tag before its dot.
          maxProperties: 256
          additionalProperties: { type: integer, minimum: 0, maximum: 1000000000 }
        cancelled:
          type: array
          description: The requests whose clients left before an answer. They are not among latencies_ms, requests or errors.
          maxItems: 4096
          items:
            type: object
            required: [waited_ms]
            properties:
              tag: { $ref: "#/components/schemas/Tag" }
              waited_ms: { type: number, minimum: 0 }
    Source: { type: string, enum: [redis, memory, fallback] }
    Phase: { type: string, enum: [healthy, limiting, at_floor, degraded, recovering, pinned] }
    Time: { type: string, format: date-time }
    Pin:
      type: object
      nullable: true
      properties: { scale: { type: number }, shed: { type: boolean }, until: { $ref: "#/components/schemas/Time" } }
    Rates:
      type: object
      description: Per second.
      properties: { allowed: { type: number }, limited: { type: number }, shed: { type: number } }
    Scales:
      type: object
      properties: { high: { type: number }, normal: { type: number }, low: { type: number } }
    Budget: { type: number, nullable: true, description: Cost per second; null while unlimited. }
    Would:
      type: object
      nullable: true
      description: What would be in force; null unless the target is only observed.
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
            redis: { type: string, description: The URL without its secrets. }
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
              description: Jobs other than checks that Redis has lately refused, as under a narrow ACL.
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
        shed_at_min_scale: { type: array, items: { type: string }, description: Priorities that are shed with their scale at min_scale. }
        pin: { $ref: "#/components/schemas/Pin" }
        signals:
          type: array
          items:
            type: object
            properties:
              name: { type: string }
              kind: { type: string, enum: [cpu, memory, latency, errors, custom] }
              source: { type: string }
              value: { type: number, nullable: true, description: A ratio or seconds; null when stale. }
              threshold: { type: number }
              stale: { type: boolean }
              usual: { type: number, nullable: true, description: Its level on an ordinary day. }
              suggested_threshold: { type: number, nullable: true, description: A threshold that would suit that level. }
              error: { type: string }
        routes: { type: array, items: { $ref: "#/components/schemas/RouteStatus" }, description: "Those that are cut first, and then the busiest." }
        changes:
          type: array
          description: The latest 50, newest first.
          items:
            type: object
            properties:
              at: { $ref: "#/components/schemas/Time" }
              phase: { $ref: "#/components/schemas/Phase" }
              signal: { type: string }
              message: { type: string }
    RouteStatus:
      type: object
      description: One route, across the fleet.
      required: [id, name, state, cut, in_flight, limit, latency, baseline, admitted, shed]
      properties:
        id: { type: string, pattern: '^[0-9a-f]{8}$', description: The part of a tag before its dot. }
        name: { type: string, description: "Without the admin token, a learnt route shows only its first segment, so names can repeat." }
        state: { type: string, enum: [healthy, degraded, at_ceiling, probing, limited, yielding] }
        cut: { type: boolean, description: "Whether it is being cut, or for an observed target, would be." }
        in_flight: { type: number }
        limit: { type: number, nullable: true, description: "Its limit on requests in flight, or else its ceiling; null with neither." }
        latency: { type: number, description: The mean in seconds; 0 until it is known. }
        baseline: { type: number, description: The mean latency without a queue; 0 until it is known. }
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
              period_ms: { type: number, description: Nominal for a calendar window. }
              lease_ms: { type: number, description: "In place of period_ms, for a cap on requests in flight." }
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
