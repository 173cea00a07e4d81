// Command gin streams through the middleware with the real gin, and prints what arrived.
// It is a module of its own, so that adaptived does not depend on gin.
package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/gin-gonic/gin"

	"github.com/adaptived/adaptived/client"
)

func main() {
	gin.SetMode(gin.ReleaseMode)
	router, ended := gin.New(), make(chan bool)
	router.GET("/", func(c *gin.Context) {
		ended <- c.Stream(func(io.Writer) bool {
			c.SSEvent("tick", "tock")
			return true
		})
	})
	server := httptest.NewServer(client.New(os.Args[1], client.Options{}).Middleware(client.MiddlewareOptions{})(router))
	defer server.Close()

	resp, err := http.Get(server.URL)
	if err != nil {
		log.Fatal(err)
	}
	first := make([]byte, len("event:tick"))
	_, err = io.ReadFull(resp.Body, first)
	resp.Body.Close()
	fmt.Printf("read %s (%v); the stream saw its client leave: %t\n", first, err, <-ended)
}
