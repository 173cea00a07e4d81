package law

import "testing"

func TestNoRequestIsLateBeforeTheFirstOutlook(t *testing.T) {
	latencies := []float64{0.01, 0.03}
	if got := (Outlook{}).Report(latencies, 0); got != (Beat{Finished: 2}) {
		t.Errorf("without an outlook: got %+v", got)
	}
	if got := (Outlook{rest: 0.02}).Report(latencies, 0); got.Late != 1 {
		t.Errorf("with one: got %+v", got)
	}
}
