package testbed

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// A Fault is what a Proxy does to traffic.
type Fault struct {
	Delay   time.Duration // before each piece of a reply
	Cut     bool          // close after half of the first piece of a reply
	Swallow bool          // deliver nothing, as a network partition does
}

// A Proxy is a TCP relay on loopback that can make fault.
type Proxy struct {
	listener net.Listener
	stop     context.CancelFunc
	relays   sync.WaitGroup
	fault    atomic.Pointer[Fault]
	clients  sync.Map // of net.Conn
}

// StartProxy relays connections to the address upstream.
func StartProxy(ctx context.Context, upstream string) (*Proxy, error) {
	ln, err := Listen(ctx)
	if err != nil {
		return nil, err
	}
	p := &Proxy{listener: ln}
	p.Set(Fault{})
	ctx, p.stop = context.WithCancel(ctx)
	p.relays.Go(func() {
		for {
			client, err := ln.Accept()
			if err != nil {
				return
			}
			p.relays.Go(func() { p.relay(ctx, client, upstream) })
		}
	})
	return p, nil
}

// URL returns a Redis URL that leads through the proxy.
func (p *Proxy) URL() string { return "redis://" + p.listener.Addr().String() }

// Set changes the fault, on open connections too.
func (p *Proxy) Set(t Fault) { p.fault.Store(&t) }

// Drop closes the connections that are open.
func (p *Proxy) Drop() {
	for client := range p.clients.Range {
		_ = client.(net.Conn).Close() // its relay closes it too
	}
}

// Close ends the proxy and its connections.
func (p *Proxy) Close() {
	p.stop()
	_ = p.listener.Close() // only stops Accept
	p.relays.Wait()
}

func (p *Proxy) relay(ctx context.Context, client net.Conn, upstream string) {
	defer client.Close()
	p.clients.Store(client, nil)
	defer p.clients.Delete(client)
	server, err := new(net.Dialer).DialContext(ctx, "tcp", upstream)
	if err != nil {
		return
	}
	defer server.Close()
	ended := make(chan struct{}, 2)
	p.relays.Go(func() { p.pump(server, client, false); ended <- struct{}{} })
	p.relays.Go(func() { p.pump(client, server, true); ended <- struct{}{} })
	select {
	case <-ended:
	case <-ctx.Done():
	}
}

func (p *Proxy) pump(to, from net.Conn, replies bool) {
	buf := make([]byte, 64<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		t := p.fault.Load()
		cut := replies && t.Cut
		switch {
		case t.Swallow:
			continue
		case cut:
			n /= 2
		case replies:
			time.Sleep(t.Delay)
		}
		if _, err := to.Write(buf[:n]); err != nil || cut {
			return
		}
	}
}
