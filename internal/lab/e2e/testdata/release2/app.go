// This program serves the Go application of the second or third release. It is built inside that
// release's module, so it has that release's client.
package main

import (
	"log"
	"net/http"
	"os"
	"time"

	"github.com/adaptived/adaptived/client"
	"github.com/adaptived/adaptived/internal/lab/apps"
	"github.com/adaptived/adaptived/internal/lab/traffic"
)

func main() {
	work := new(traffic.Service)
	work.Set(traffic.Condition{Workers: 2, Work: 38 * time.Millisecond})
	c := client.New(os.Getenv("ADAPTIVED_URL"), client.Options{Token: os.Getenv("ADAPTIVED_API_TOKEN"), Timeout: 2 * time.Second})
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), apps.Handler(c, work)))
}
