// A hello-world for the benchmark, behind the limiter that LIMITER names.
import { middleware } from 'adaptived';
import express from 'express';
import { Redis } from 'ioredis';
import { RateLimiterRedis } from 'rate-limiter-flexible';

const { LIMITER, PORT, ADAPTIVED_URL, REDIS_URL } = process.env;
const key = (req) => req.headers['x-api-key'];

// rate-limiter-flexible leaves the headers to its user. It gets the usual three, where adaptived sets five.
function peer() {
  const points = 1_000_000_000;
  const limiter = new RateLimiterRedis({ storeClient: new Redis(REDIS_URL), points, duration: 60 });
  return (req, res, next) => {
    limiter.consume(key(req) ?? req.ip).then(({ remainingPoints, msBeforeNext }) => {
      res.setHeader('X-RateLimit-Limit', points);
      res.setHeader('X-RateLimit-Remaining', remainingPoints);
      res.setHeader('X-RateLimit-Reset', Math.ceil((Date.now() + msBeforeNext) / 1000));
      next();
    }, () => res.status(429).send('Too Many Requests'));
  };
}

const app = express();
if (LIMITER === 'adaptived') app.use(middleware({ url: ADAPTIVED_URL, key }));
else if (LIMITER === 'peer') app.use(peer());
else if (LIMITER !== 'none') throw new Error('LIMITER must be none, adaptived or peer');
app.get('/', (req, res) => res.send('hello'));
app.listen(Number(PORT), '127.0.0.1');
