"""A user's controller and a user's second layer."""


class Integral:
    def __init__(self, dgu, gain):
        self.vdc, self.gain, self.last = dgu.vdc, gain, None

    def command(self, now):
        if now.restart:
            self.u = now.u
        else:
            error = now.vref * (now.t - self.last.t) - (now.V_integral - self.last.V_integral)
            self.u = min(max(self.u + self.gain * error, 0), self.vdc)
            self.signals = {"error": now.vref - now.V}
        for peer in now.peers.values():
            peer.send(current=now.I)
        self.last = now
        return self.u


class Level:
    def __init__(self, dgu, gain):
        self.step, self.volts = gain * dgu.period, 0.0

    def shift(self, now):
        for peer in now.peers.values():
            peer.send(current=now.I)
            if peer.age < 0.1:
                self.volts += self.step * (peer.values["current"] - now.I)
        return self.volts
