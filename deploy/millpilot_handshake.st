(* The DCS's side of Millpilot's handshake, in IEC 61131-3 structured text. Copy it and adapt it.
   Call one MillpilotWatchdog for each Millpilot loop, and then one MillpilotSetpoint for each of that loop's inputs,
   every cycle. It has not been run on a real controller: test it on yours before you rely on it. *)

FUNCTION_BLOCK MillpilotWatchdog
VAR_INPUT
    Heartbeat : INT;            (* the loop's `heartbeat`, written by Millpilot *)
    Active : BOOL;              (* the loop's `active`, written by Millpilot *)
    Timeout : TIME := T#90s;    (* the loop's `watchdog` *)
    Permit : BOOL := TRUE;      (* the DCS's own interlocks *)
END_VAR
VAR_OUTPUT
    Alive : BOOL;
    Granted : BOOL;
    Shed : BOOL;                (* control was taken away: alarm on this *)
END_VAR
VAR
    Started : BOOL;
    LastBeat : INT;
    LastActive : BOOL;
    HasBeaten : BOOL;
    Beat : BOOL;
    Silence : TON;
END_VAR
    (* Values that were retained through a restart are neither a beat nor a rise. *)
    Beat := Started AND (Heartbeat <> LastBeat);
    HasBeaten := HasBeaten OR Beat;
    Silence(IN := NOT Beat, PT := Timeout);
    Alive := HasBeaten AND NOT Silence.Q;

    IF Started AND Active AND NOT LastActive AND Alive AND Permit THEN
        Granted := TRUE;
        Shed := FALSE;
    END_IF;

    (* The shed is latched: a heartbeat that comes back grants nothing until Active rises again. *)
    IF Granted AND NOT (Active AND Alive AND Permit) THEN
        Granted := FALSE;
        Shed := Active;
    END_IF;

    LastBeat := Heartbeat;
    LastActive := Active;
    Started := TRUE;
END_FUNCTION_BLOCK


FUNCTION_BLOCK MillpilotSetpoint
VAR_INPUT
    Granted : BOOL;             (* from MillpilotWatchdog *)
    Local : BOOL;               (* the operator has taken this loop, or its PID is not in automatic *)
    RemoteSetpoint : REAL;      (* the input's `write` *)
    Low : REAL;                 (* clamps: at least as wide as the input's `engineer_limits` *)
    High : REAL;
    MaxStep : REAL;             (* a little more than the input's `max_move` *)
END_VAR
VAR_IN_OUT
    Setpoint : REAL;            (* the PID's set point, and the input's `readback`. Held while Remote is false *)
END_VAR
VAR_OUTPUT
    Remote : BOOL;              (* the input's `remote` *)
    Refused : BOOL;             (* the remote set point is too far from the present one: alarm on this *)
END_VAR
    Remote := Granted AND NOT Local;

    (* Written so that a NaN is refused too. *)
    Refused := Remote AND NOT (ABS(RemoteSetpoint - Setpoint) <= MaxStep);

    (* A set point that is already outside the clamps may come back, but go no further. *)
    IF Remote AND NOT Refused THEN
        Setpoint := LIMIT(MIN(Low, Setpoint), RemoteSetpoint, MAX(High, Setpoint));
    END_IF;
END_FUNCTION_BLOCK
