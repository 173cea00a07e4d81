package law

// classFloor is the share of a budget that every class is guaranteed.
const classFloor = 0.02

// Split returns each class's share of a budget, given the classes' rates. A class may use all that the
// earlier classes leave, so that its bursts are not shed.
//
// The reserve is a rate that may exceed the budget. A class gets what is left of the reserve if its demand
// fits in that, and the later classes have more demand. So the class is still served while a backlog that
// it did not cause drains.
func Split(budget, reserve float64, rates *Flows) (shares [Classes]float64) {
	floor, left := classFloor*budget, budget
	for _, f := range rates {
		left -= min(floor, f.Demand())
	}
	remaining := rates.Total().Demand()
	for i, f := range rates {
		left += min(floor, f.Demand())
		shares[i], remaining = max(left, floor), remaining-f.Demand()
		if f.Demand() <= reserve && remaining > f.Demand() {
			shares[i] = max(shares[i], reserve)
		}
		left, reserve = left-min(shares[i], f.Demand()), reserve-f.Demand()
	}
	return shares
}
